import { performance } from 'node:perf_hooks';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { MAX_TIMER } from './clock.js';
import { toFailure } from './failure.js';
import { isUnfinished } from './unfinished-batch.js';

/** How long one request to the storage may take. */
export interface Deadline {
  /** Aborts when the time is up, or Pitstop closes. Nothing more may be sent after that. */
  readonly signal: AbortSignal;
  /**
   * If given, a write should wait only about this many milliseconds for a record that a transaction
   * has locked, and then reject with an `UnfinishedBatch`.
   */
  readonly lockWait?: number;
  /** The milliseconds to allow the server: a little less than is left, so that its answer is heard. */
  serverTime(): number;
  /** Starts the time anew. A step that works through many records calls it after each part. */
  progressed(): void;
}

/** A request used up its time. */
export class RequestTimeout extends Error {
  override readonly name = 'RequestTimeout';
}

export interface Limits {
  /** In milliseconds. */
  length: number;
  lockWait?: number;
  /**
   * For a step that may rightly take longer. Only the backend knows whether it makes progress, so
   * the backend alone ends it, and this is called when it reports some.
   */
  onProgress?: () => void;
}

const ANSWER_TIME = { share: 0.1, max: 1_000 };

/** A deadline in real time, as it guards real input and output even under a fake clock. */
export class Countdown implements Deadline {
  readonly lockWait: number | undefined;
  private readonly answerTime: number;
  private controller = new AbortController();
  private endsAt = Infinity;
  private timer?: NodeJS.Timeout;
  private reject?: (reason: Error) => void;

  constructor(private readonly limits: Limits) {
    this.lockWait = limits.lockWait;
    this.answerTime = Math.min(ANSWER_TIME.max, limits.length * ANSWER_TIME.share);
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  serverTime(): number {
    const left = this.endsAt - performance.now() - this.answerTime;
    return Math.max(1, Math.min(MAX_TIMER, Math.floor(left)));
  }

  progressed(): void {
    if (this.signal.reason instanceof RequestTimeout) this.controller = new AbortController();
    this.start();
    this.limits.onProgress?.();
  }

  /** Rejects with a `RequestTimeout` when the time is up, whether or not the backend heeds it. */
  async run<T>(request: (deadline: Deadline) => Promise<T>): Promise<T> {
    this.start();
    try {
      return await new Promise<T>((resolve, reject) => {
        if (!this.limits.onProgress) this.reject = reject;
        request(this).then(resolve, reject);
      });
    } catch (error) {
      const endedByServer = this.serverTime() < this.answerTime / 2 && !this.signal.aborted;
      if (!endedByServer || isUnfinished(error)) throw error;
      const { message } = toFailure(error, 0);
      throw new RequestTimeout(`${this.silence()}: ${message}`, { cause: error });
    } finally {
      clearTimeout(this.timer);
      this.timer = undefined;
    }
  }

  abort(reason: Error): void {
    this.reject?.(reason);
    this.controller.abort(reason);
  }

  private start(): void {
    const length = Math.min(MAX_TIMER, this.limits.length);
    this.endsAt = performance.now() + length;
    clearTimeout(this.timer);
    // One more turn: after a freeze of this process, the answer may be waiting in its socket.
    const timer = setTimeout(() => setImmediate(expire), length).unref();
    const expire = () => {
      if (this.timer === timer) this.abort(new RequestTimeout(`${this.silence()}.`));
    };
    this.timer = timer;
  }

  private silence(): string {
    return `The database did not finish a request in ${Math.round(this.limits.length)} ms`;
  }
}

/** Stops waiting for `promise` when the signal aborts, for a driver that cannot be told to. */
export function untilAborted<T>(promise: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason as Error);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}
