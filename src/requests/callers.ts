import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { MAX_TIMER } from '../core/clock.js';
import { RequestTimeout } from '../core/deadline.js';
import { closedError, type Requests } from './requests.js';

/** One call by the app that waits for the storage. Only its first `answer` or `refuse` counts. */
export class Caller<T> {
  readonly since = performance.now();
  /**
   * The latest error of this call's request. If the call times out, it is refused with this error.
   */
  cause: unknown;
  /**
   * Whether the call is still unanswered. Only `Callers` sets this field and the two list links.
   */
  waits = true;
  previous?: Waiting;
  next?: Waiting;

  constructor(
    private readonly callers: Callers,
    private readonly onAnswer: (value: T) => void,
    private readonly onRefusal: (error: unknown) => void,
  ) {}

  answer(value: T): void {
    if (this.callers.delete(this)) this.onAnswer(value);
  }

  refuse(error: unknown): void {
    if (this.callers.delete(this)) this.onRefusal(error);
  }
}

/** A `Caller` of any result type. */
export type Waiting = Omit<Caller<never>, 'answer'>;

/**
 * The calls that wait for one kind of request, and their timeout. A call times out only when it has
 * waited for `requestTimeout` and no other call has succeeded in that time. A long queue therefore
 * fails no call as long as it moves.
 */
export class Callers {
  /** The latest error of any of the calls' requests. A success clears it. */
  cause: unknown;
  // The calls form a linked list, oldest first. A `Set` would be simpler, but one that changes
  // constantly keeps its deleted entries from being garbage-collected.
  private first?: Waiting;
  private last?: Waiting;
  private progressAt = -Infinity;
  private timer?: NodeJS.Timeout;
  private onIdle: (() => void)[] = [];

  constructor(private readonly requests: Requests) {
    requests.onClose(() => {
      while (this.first) this.first.refuse(closedError());
    });
  }

  get busy(): boolean {
    return this.first !== undefined;
  }

  idle(): Promise<void> {
    return this.busy ? new Promise((resolve) => this.onIdle.push(resolve)) : Promise.resolve();
  }

  add<T>(onAnswer: (value: T) => void, onRefusal: (error: unknown) => void): Caller<T> {
    const caller = new Caller(this, onAnswer, onRefusal);
    caller.previous = this.last;
    if (this.last) this.last.next = caller;
    else this.first = caller;
    this.last = caller;
    if (this.requests.closed) caller.refuse(closedError());
    else if (!this.timer) this.startTimer(this.requests.timeout);
    return caller;
  }

  /** Removes a call from the list without answering it. Returns whether it was on the list. */
  delete(caller: Waiting): boolean {
    if (!caller.waits) return false;
    const { previous, next } = caller;
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
    caller.waits = false;
    caller.previous = undefined;
    caller.next = undefined;

    if (this.busy) return true;
    clearTimeout(this.timer);
    this.timer = undefined;
    for (const resolve of this.onIdle.splice(0)) resolve();
    return true;
  }

  /** Records that a request has made progress, which restarts the timeout of every waiting call. */
  progressed(): void {
    this.progressAt = performance.now();
    this.cause = undefined;
  }

  private startTimer(ms: number): void {
    // Wait one more tick before refusing. If this process was frozen, the database's answer may
    // already be waiting in the socket.
    const onTimeout = () => {
      setImmediate(() => {
        if (this.timer === timer) this.refuseOverdue();
      });
    };
    const timer = setTimeout(onTimeout, Math.min(MAX_TIMER, Math.ceil(ms)));
    this.timer = timer;
  }

  private refuseOverdue(): void {
    const { timeout } = this.requests;
    const timeoutError = new RequestTimeout(`The database made no progress for ${timeout} ms.`);
    const now = performance.now();
    while (this.first) {
      const caller = this.first;
      const timeLeft = Math.max(caller.since, this.progressAt) + timeout - now;
      if (timeLeft > 0) return this.startTimer(timeLeft);
      caller.refuse(caller.cause ?? this.cause ?? timeoutError);
    }
  }
}
