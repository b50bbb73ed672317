import { clearTimeout, setTimeout } from 'node:timers';
import { PitstopError, PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { parseLength } from '../../core/input/values.js';
import { parseId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import type { Duration } from '../../core/schedule/duration.js';
import type { Engine } from '../../engine/engine.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { closedError, type Requests } from '../../requests/requests.js';
import { outcomeOf, type MessageOutcome } from './outcome-of.js';
import { ResultReader, type Observer } from './result-reader.js';

/** How long past its timeout a call waits for its last read, in real milliseconds. */
const LAST_READ_TIME = 250;

/** The options of `result`. */
export interface ResultOptions {
  /** How long to wait for the message to end. With 0, `result` only looks. It has no default. */
  timeout: Duration;
  /** Ends the wait early, and makes `result` reject with the signal's reason. Default: none. */
  signal?: AbortSignal;
}

/** Implements `result`. It makes no request and sets no timer until that is called. */
export class Results {
  private readonly reader: ResultReader;
  /** For each call that waits, the function that rejects it. */
  private readonly waiting = new Set<(error: unknown) => void>();
  private isClosed = false;

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    engine: Engine,
  ) {
    this.reader = new ResultReader(requests, callLimiter);
    // A backend may have no wake-ups, so an end in this process is passed on directly.
    engine.on('released', ({ record }) => {
      if (record.terms?.keepResult) this.reader.check();
    });
  }

  get busy(): boolean {
    return this.reader.busy;
  }

  async wait(given: unknown, options: ResultOptions): Promise<MessageOutcome | null> {
    const id = parseId(given);
    const { timeout, signal } = parseOptions(options);
    this.requests.storage.require('results', '`result`');
    this.callLimiter.refuseIfClosed();
    await this.callLimiter.extend('`result`');
    signal?.throwIfAborted();
    if (this.isClosed && timeout > 0) throw closedError();
    return new Promise((resolve, reject) => this.observe(id, timeout, signal, resolve, reject));
  }

  /**
   * Rejects the calls that wait, and all later ones that would. This happens as a shutdown begins,
   * because the app's HTTP server closes only when its requests have been answered.
   */
  close(): void {
    this.isClosed = true;
    for (const reject of [...this.waiting]) reject(closedError());
    this.reader.close();
  }

  private observe(
    id: string,
    timeout: number,
    signal: AbortSignal | undefined,
    resolve: (outcome: MessageOutcome | null) => void,
    reject: (error: unknown) => void,
  ): void {
    const { clock } = this.requests;
    let isTimeUp = timeout === 0;
    let lastReadTimer: NodeJS.Timeout | undefined;
    const stop = () => {
      timer?.cancel();
      clearTimeout(lastReadTimer);
      signal?.removeEventListener('abort', abort);
      this.waiting.delete(fail);
      this.reader.delete(observer);
    };
    const answer = (outcome: MessageOutcome | null) => {
      stop();
      resolve(outcome);
    };
    const fail = (error: unknown) => {
      stop();
      reject(error);
    };
    const abort = () => fail(signal!.reason);
    const observer: Observer = {
      id,
      onRead(record) {
        const outcome = record ? outcomeOf(record, clock.now()) : 'none';
        if (outcome === 'none') fail(noResult(id));
        else if (outcome !== 'pending') answer(outcome);
        else if (isTimeUp) answer(null);
      },
      onError: (error) => (lastReadTimer ? answer(null) : fail(error)),
    };
    // The message may have ended since the latest round, so the call reads it once more.
    const onTimeout = () => {
      isTimeUp = true;
      lastReadTimer = setTimeout(() => answer(null), LAST_READ_TIME);
      this.reader.readAgain(observer);
    };
    const timer = isTimeUp ? undefined : clock.after(timeout, onTimeout);
    signal?.addEventListener('abort', abort);
    this.waiting.add(fail);
    this.reader.add(observer);
  }
}

function parseOptions(options: ResultOptions | undefined) {
  checkKeys(options ?? {}, ['timeout', 'signal'], 'result option');
  if (options?.timeout === undefined) {
    throw new PitstopValidationError(
      "`result` needs a `timeout`, such as { timeout: '30s' }. With 0, it only looks.",
    );
  }
  const { timeout, signal } = options;
  if (
    signal !== undefined &&
    typeof (signal as AbortSignal | null)?.throwIfAborted !== 'function'
  ) {
    throw new PitstopValidationError(`\`signal\` must be an AbortSignal; got ${show(signal)}.`);
  }
  return { timeout: parseLength(timeout, 'timeout', 0), signal };
}

function noResult(id: string): PitstopError {
  return new PitstopError(
    'PITSTOP_NO_RESULT',
    `The id ${show(id)} has no message with \`keepResult\`, and no kept outcome. It was stored ` +
      'without that option or not at all, or the time of its outcome is up.',
  );
}
