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
  /**
   * Returns the timeout to set on the server, in milliseconds. It is a little less than the time
   * that is left, so that the server's response still arrives before the deadline.
   */
  serverTime(): number;
  /**
   * Runs `work`, and rejects when the time is up without waiting for it further. If the time is
   * already up, `work` is not started. This is cheaper than using `signal`.
   */
  within<T>(work: () => Promise<T>): Promise<T>;
  /**
   * Records the likely cause of a delay. If the request times out, its error includes the cause.
   */
  explain(cause: string): void;
  /** Restarts the countdown. An operation on many records calls this after each part. */
  progressed(): void;
}

/** The error of a request to the storage that did not finish before its deadline. */
export class RequestTimeout extends Error {
  override readonly name = 'RequestTimeout';
}

export interface CountdownOptions {
  /** The time that the request may take, in milliseconds. */
  length: number;
  lockWait?: number;
  /**
   * Set this for an operation that may legitimately take longer than `length`. Only the backend
   * knows whether it is making progress, so `run` then leaves it to the backend to end the request.
   * The callback is called each time that the backend reports progress.
   */
  onProgress?: () => void;
}

/** The part of a deadline that is reserved for the server's response to arrive. */
const RESPONSE_TIME = { share: 0.1, max: 1_000 };

/** Implements `Deadline` with real timers, because I/O takes real time even under a fake clock. */
export class Countdown implements Deadline {
  readonly lockWait: number | undefined;
  private readonly responseTime: number;
  /** Created on first use, because it costs more than the rest of this class together. */
  private controller?: AbortController;
  private reason?: Error;
  private cause?: string;
  private readonly waiting = new Set<(reason: Error) => void>();
  private endsAt = Infinity;
  private timer?: NodeJS.Timeout;

  constructor(private readonly limits: CountdownOptions) {
    this.lockWait = limits.lockWait;
    this.responseTime = Math.min(RESPONSE_TIME.max, limits.length * RESPONSE_TIME.share);
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.reason) this.controller.abort(this.reason);
    return this.controller.signal;
  }

  serverTime(): number {
    const left = this.endsAt - performance.now() - this.responseTime;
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
    if (this.reason instanceof RequestTimeout) {
      this.controller = undefined;
      this.reason = undefined;
    }
    this.start();
    this.limits.onProgress?.();
  }

  /**
   * Runs the request. Rejects with a `RequestTimeout` when the time is up, even if the backend
   * ignores the deadline, unless `onProgress` is set.
   */
  async run<T>(request: (deadline: Deadline) => Promise<T>): Promise<T> {
    this.start();
    try {
      const work = async () => request(this);
      return await (this.limits.onProgress ? work() : this.within(work));
    } catch (error) {
      if (this.reason) throw error;
      const serverHadTimeLeft = this.serverTime() >= this.responseTime / 2;
      if (serverHadTimeLeft) throw error;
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

  /**
   * Converts an error that arrived at about the end of `serverTime()` to a `RequestTimeout`, on the
   * assumption that the server's own timeout caused it.
   */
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
    // Wait one more tick: if this process was frozen, the response may already be in its socket.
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

/** Calls `deadline.within(work)`, or just `work` if there is no deadline. */
export function within<T>(deadline: Deadline | undefined, work: () => Promise<T>): Promise<T> {
  return deadline ? deadline.within(work) : work();
}

/** Waits for `work` for at most `ms` milliseconds of real time. It does not cancel the work. */
export async function atMost(ms: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const timeout = new Promise((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  await Promise.race([work, timeout]);
  clearTimeout(timer);
}
