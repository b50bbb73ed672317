import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { MAX_TIMER } from '../core/clock.js';
import { RequestTimeout } from '../core/deadline.js';
import { closedError, type Requests } from './requests.js';

/** A call of the app's that waits for the storage. Only its first answer counts. */
export class Caller<T> {
  readonly since = performance.now();
  /** The latest error of its request: the reason, if it comes to be refused. */
  cause: unknown;
  /** These are for `Callers` to set. */
  waits = true;
  before?: Waiting;
  after?: Waiting;

  constructor(
    private readonly waiting: Callers,
    private readonly onAnswer: (value: T) => void,
    private readonly onRefusal: (error: unknown) => void,
  ) {}

  answer(value: T): void {
    if (this.waiting.delete(this)) this.onAnswer(value);
  }

  refuse(error: unknown): void {
    if (this.waiting.delete(this)) this.onRefusal(error);
  }
}

/** A caller, whatever it waits for. */
export type Waiting = Omit<Caller<never>, 'answer'>;

/**
 * The calls that wait for one kind of request. However long the queue, a call is refused only once
 * it has waited `requestTimeout` and no other has got through in that time.
 */
export class Callers {
  /** The latest error of any of their requests, until one succeeds. */
  cause: unknown;
  // A linked list, in order of arrival. A busy `Set` keeps what has left it from being collected.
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
    caller.before = this.last;
    if (this.last) this.last.after = caller;
    else this.first = caller;
    this.last = caller;
    if (this.requests.closed) caller.refuse(closedError());
    else if (!this.timer) this.watch(this.requests.timeout);
    return caller;
  }

  /** Takes a call off the list, unanswered. Gives whether it was on it. */
  delete(caller: Waiting): boolean {
    if (!caller.waits) return false;
    const { before, after } = caller;
    if (before) before.after = after;
    else this.first = after;
    if (after) after.before = before;
    else this.last = before;
    caller.waits = false;
    caller.before = caller.after = undefined;

    if (this.busy) return true;
    clearTimeout(this.timer);
    this.timer = undefined;
    for (const resolve of this.onIdle.splice(0)) resolve();
    return true;
  }

  progressed(): void {
    this.progressAt = performance.now();
    this.cause = undefined;
  }

  private watch(ms: number): void {
    // One more turn: after a freeze of this process, the answer may be waiting in its socket.
    const refuse = () => setImmediate(() => this.timer === timer && this.refuseOverdue());
    const timer = (this.timer = setTimeout(refuse, Math.min(MAX_TIMER, Math.ceil(ms))));
  }

  private refuseOverdue(): void {
    const { timeout } = this.requests;
    const silence = new RequestTimeout(`The database made no progress for ${timeout} ms.`);
    const now = performance.now();
    for (let caller; (caller = this.first);) {
      const left = Math.max(caller.since, this.progressAt) + timeout - now;
      if (left > 0) return this.watch(left);
      caller.refuse(caller.cause ?? this.cause ?? silence);
    }
  }
}
