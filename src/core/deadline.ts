import { performance } from 'node:perf_hooks';
import { clearTimeout, setImmediate, setTimeout } from 'node:timers';
import { MAX_TIMER } from './clock.js';
import { PitstopError } from './errors.js';
import { toFailure } from './failure.js';
import { isUnfinished, UnfinishedBatch } from './unfinished-batch.js';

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
  /** Starts `work` unless the time is up, and stops waiting for it then. Cheaper than `signal`. */
  within<T>(work: () => Promise<T>): Promise<T>;
  /** Gives the likely cause, for the error, in case the time runs out. */
  explain(cause: string): void;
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
  /** Made on first use, as it costs more than all the rest. */
  private controller?: AbortController;
  private reason?: Error;
  private cause?: string;
  private readonly waiting = new Set<(reason: Error) => void>();
  private endsAt = Infinity;
  private timer?: NodeJS.Timeout;

  constructor(private readonly limits: Limits) {
    this.lockWait = limits.lockWait;
    this.answerTime = Math.min(ANSWER_TIME.max, limits.length * ANSWER_TIME.share);
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.reason) this.controller.abort(this.reason);
    return this.controller.signal;
  }

  serverTime(): number {
    const left = this.endsAt - performance.now() - this.answerTime;
    return Math.max(1, Math.min(MAX_TIMER, Math.floor(left)));
  }

  within<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.reason) throw this.reason;
      this.waiting.add(reject);
      void work()
        .then(resolve, reject)
        .then(() => this.waiting.delete(reject));
    });
  }

  explain(cause: string): void {
    this.cause = cause;
  }

  progressed(): void {
    if (this.reason instanceof RequestTimeout) this.reason = this.controller = undefined;
    this.start();
    this.limits.onProgress?.();
  }

  /** Rejects with a `RequestTimeout` when the time is up, whether or not the backend heeds it. */
  async run<T>(request: (deadline: Deadline) => Promise<T>): Promise<T> {
    this.start();
    try {
      const work = async () => request(this);
      return await (this.limits.onProgress ? work() : this.within(work));
    } catch (error) {
      if (this.reason || this.serverTime() >= this.answerTime / 2) throw error;
      throw this.asTimeout(error);
    } finally {
      clearTimeout(this.timer);
      this.timer = undefined;
    }
  }

  abort(reason: Error): void {
    this.reason ??= reason;
    for (const reject of this.waiting) reject(reason);
    this.controller?.abort(reason);
  }

  /** An error that comes as the server's time ends is taken for the server ending the request. */
  private asTimeout(error: unknown): unknown {
    if (error instanceof PitstopError) return error;
    if (isUnfinished(error)) {
      const { hindrance, results, cause } = error;
      return hindrance === 'locked'
        ? error
        : new UnfinishedBatch(hindrance, results, this.asTimeout(cause));
    }
    this.cause ??= toFailure(error, 0).message;
    return new RequestTimeout(this.describe(), { cause: error });
  }

  private start(): void {
    const length = Math.min(MAX_TIMER, this.limits.length);
    this.endsAt = performance.now() + length;
    clearTimeout(this.timer);
    // One more turn: after a freeze of this process, the answer may be waiting in its socket.
    const timer = setTimeout(() => setImmediate(expire), length).unref();
    const expire = () => {
      if (this.timer === timer) this.abort(new RequestTimeout(this.describe()));
    };
    this.timer = timer;
  }

  private describe(): string {
    const cause = this.cause === undefined ? '.' : `: ${this.cause}`;
    return `The database did not finish a request in ${Math.round(this.limits.length)} ms${cause}`;
  }
}

/** `Deadline.within`, for a step that may have been given none. */
export function within<T>(deadline: Deadline | undefined, work: () => Promise<T>): Promise<T> {
  return deadline ? deadline.within(work) : work();
}

/** Waits for work that goes on by itself, up to this many milliseconds of real time. */
export async function atMost(ms: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, ms)))]);
  clearTimeout(timer);
}
