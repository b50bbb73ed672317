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

  constructor(
    private readonly waiting: Callers,
    private readonly onAnswer: (value: T) => void,
    private readonly onRefusal: (error: unknown) => void,
  ) {}

  get waits(): boolean {
    return this.waiting.has(this);
  }

  answer(value: T): void {
    if (this.waiting.delete(this)) this.onAnswer(value);
  }

  refuse(error: unknown): void {
    if (this.waiting.delete(this)) this.onRefusal(error);
  }
}

type Waiting = Pick<Caller<never>, 'since' | 'cause' | 'refuse'>;

/**
 * The calls that wait for one kind of request. However long the queue, a call is refused only once
 * it has waited `requestTimeout` and no other has got through in that time.
 */
export class Callers {
  /** The latest error of any of their requests, until one succeeds. */
  cause: unknown;
  /** In order of arrival. */
  private readonly waiting = new Set<Waiting>();
  private progressAt = -Infinity;
  private timer?: NodeJS.Timeout;
  private onIdle: (() => void)[] = [];

  constructor(private readonly requests: Requests) {
    requests.onClose(() => this.waiting.forEach((caller) => caller.refuse(closedError())));
  }

  get busy(): boolean {
    return this.waiting.size > 0;
  }

  idle(): Promise<void> {
    return this.busy ? new Promise((resolve) => this.onIdle.push(resolve)) : Promise.resolve();
  }

  add<T>(onAnswer: (value: T) => void, onRefusal: (error: unknown) => void): Caller<T> {
    const caller = new Caller(this, onAnswer, onRefusal);
    this.waiting.add(caller);
    if (this.requests.closed) caller.refuse(closedError());
    else if (!this.timer) this.watch(this.requests.timeout);
    return caller;
  }

  has(caller: Waiting): boolean {
    return this.waiting.has(caller);
  }

  /** Takes a call off the list, unanswered. Gives whether it was on it. */
  delete(caller: Waiting): boolean {
    if (!this.waiting.delete(caller)) return false;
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
    for (const caller of this.waiting) {
      const left = Math.max(caller.since, this.progressAt) + timeout - now;
      if (left > 0) return this.watch(left);
      caller.refuse(caller.cause ?? this.cause ?? silence);
    }
  }
}
