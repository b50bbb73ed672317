import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import type { PitstopError } from '../core/errors.js';
import type { DeliveryEvent } from '../core/events.js';
import { UnrecoverableError } from '../core/handler-errors.js';
import { sizeOf } from '../core/message/bson.js';
import type { MessageHeaders } from '../core/message/headers.js';
import type { Entry } from '../storage/journal.js';
import type { MessageRecord } from '../storage/record.js';
import type { Lease } from '../storage/storage.js';
import { headersOf } from '../storage/trace.js';
import type { Pipeline } from './pipeline.js';
import type { DeliveryContext } from './route.js';

/**
 * The deliveries that fill one slot: one message, or a batch in order. A queued job is never empty.
 */
export type Job = readonly Delivery[];

/**
 * ```
 * claimed → ready → running ⇄ committing → settling → released
 * ```
 *
 * A `ready` delivery has passed the start guards. While it is `committing`, its own write (its
 * transaction, or the start of a wait) is ending the lease, so a failed renewal does not mean that
 * the lease was lost. Any state before `settling` can go straight to `settling`. The first three
 * states can also go to `lost`, after which nothing more is written for the delivery.
 */
export type DeliveryState =
  'claimed' | 'ready' | 'running' | 'committing' | 'settling' | 'released' | 'lost';

/** The fields of a record that a write to its journal can change. */
type Amended = Partial<
  Pick<MessageRecord, 'format' | 'journal' | 'summary' | 'attempts' | 'lastError'>
>;

/**
 * One claimed record, from its claim until its lease is settled or lost. Other code changes it only
 * through its methods.
 */
export class Delivery implements Lease {
  readonly id: string;
  readonly token: string;
  readonly version: string;
  /** The size of the payload, in bytes. */
  readonly size: number;
  /**
   * The number of the attempt at the time of the claim. It is kept apart from `record.attempts`,
   * which a finished step lowers.
   */
  readonly attempt: number;
  // A delivery is passed to backends as a `Lease`, so a `#` field hides the pipeline from them.
  readonly #pipeline: Pipeline;
  #state: DeliveryState = 'claimed';
  #leaseEnd: number;
  #confirmedAt = performance.now();
  #delay = 0;
  #queuedAt = 0;
  #startedAt: number | undefined;
  #duration = 0;
  #successor: MessageRecord | undefined;
  #transaction: { blocksRenewal: boolean; session?: unknown } | undefined;
  #asyncContext: AsyncResource | undefined;
  private controller?: AbortController;

  constructor(
    readonly record: Readonly<MessageRecord>,
    pipeline: Pipeline,
    readonly claimedAt: number,
    /**
     * Whether other messages wait for this delivery's outcome. This is true of the records that a
     * source owns or leases itself, such as a turn and the messages of its key.
     */
    readonly blocksOthers: boolean,
  ) {
    this.#pipeline = pipeline;
    this.id = record.id;
    this.token = record.token!;
    this.version = record.version;
    this.size = sizeOf(record.payload);
    this.attempt = record.attempts;
    this.#leaseEnd = record.leaseEnd!;
  }

  get pipeline(): Pipeline {
    return this.#pipeline;
  }

  get state(): DeliveryState {
    return this.#state;
  }

  /** Whether the outcome is known, and is being written or has been written. */
  get hasEnded(): boolean {
    return this.#state === 'committing' || this.#state === 'settling' || this.#state === 'released';
  }

  get isLost(): boolean {
    return this.#state === 'lost';
  }

  /** The length of the lease, in milliseconds. Each renewal starts this time again. */
  get lockTime(): number {
    const { route } = this.pipeline;
    return this.blocksOthers ? route.shortLockTime : route.lockTime;
  }

  get leaseEnd(): number {
    return this.#leaseEnd;
  }

  /** When the storage last showed that the lease is held, by `performance.now`. */
  get confirmedAt(): number {
    return this.#confirmedAt;
  }

  /** How long after `dueAt` the message is meant to start, according to `StartGuard.delayOf`. */
  get delay(): number {
    return this.#delay;
  }

  /** When the delivery began to wait for a slot, by `Clock.elapsed`. */
  get queuedAt(): number {
    return this.#queuedAt;
  }

  /** When the handler was called, by `Clock.elapsed`, or `undefined` if it has not been called. */
  get startedAt(): number | undefined {
    return this.#startedAt;
  }

  /** How long the handler ran, in milliseconds. */
  get duration(): number {
    return this.#duration;
  }

  /** The version that has replaced the record since the claim, if this process knows of one. */
  get successor(): MessageRecord | undefined {
    return this.#successor;
  }

  /** The session of the handler's transaction, while that transaction is open. */
  get session(): unknown {
    return this.#transaction?.session;
  }

  /**
   * False while the handler is in a MongoDB transaction, which a renewal from outside would abort.
   */
  get canRenew(): boolean {
    return !this.#transaction?.blocksRenewal;
  }

  // The state transitions. None throws, because a timeout or a lost lease may have come first.
  // `settle` and `release` apply from every state but `lost`. Each of the others leaves the state
  // unchanged unless it is the one that its condition expects.

  passedGuards(): void {
    if (this.#state === 'claimed') this.#state = 'ready';
  }

  start(elapsed: number): void {
    if (this.#state === 'ready') this.#state = 'running';
    this.#startedAt = elapsed;
  }

  beginCommit(): void {
    if (this.#state === 'running') this.#state = 'committing';
  }

  cancelCommit(): void {
    if (this.#state === 'committing') this.#state = 'running';
  }

  settle(): void {
    if (!this.isLost) this.#state = 'settling';
  }

  release(): void {
    if (!this.isLost) this.#state = 'released';
  }

  lose(): void {
    if (!this.hasEnded) this.#state = 'lost';
  }

  // These methods record facts about the delivery, for the getters above.

  delayBy(delay: number): void {
    this.#delay = Math.max(this.#delay, delay);
  }

  queued(elapsed: number): void {
    this.#queuedAt = elapsed;
  }

  ranUntil(elapsed: number): void {
    this.#duration = elapsed - this.#startedAt!;
  }

  renewed(leaseEnd: number): void {
    this.#leaseEnd = Math.max(this.#leaseEnd, leaseEnd);
    this.confirmed();
  }

  confirmed(): void {
    this.#confirmedAt = performance.now();
  }

  replacedBy(successor: MessageRecord | undefined): void {
    this.#successor = successor;
  }

  /**
   * Updates the local copy of the record after a write to its journal: sets `fields`, and appends
   * `entries` to the journal.
   */
  amended(fields: Amended, entries: readonly Entry[] = []): void {
    const record: MessageRecord = Object.assign(this.record, fields);
    if (entries.length === 0) return;
    record.journal ??= [];
    record.journal.push(...entries);
  }

  beginTransaction(blocksRenewal: boolean): void {
    this.#transaction = { blocksRenewal };
  }

  /**
   * Called at the start of each try of the transaction. A retry follows a rollback, which has
   * undone the successor that the handler had stored and the commit that had begun.
   */
  enterSession(session: unknown): void {
    if (!this.#transaction) return;
    this.#transaction.session = session;
    this.#successor = undefined;
    this.cancelCommit();
  }

  endTransaction(): void {
    this.#transaction = undefined;
  }

  /** Remembers the current async context, for `inAsyncContext`. */
  keepAsyncContext(): void {
    this.#asyncContext ??= new AsyncResource('PitstopDelivery');
  }

  /**
   * Runs `work` in the async context that was kept, if any. The events of an outcome are emitted in
   * this way, so that their listeners and log lines see the context that the handler saw.
   */
  inAsyncContext(work: () => void): void {
    if (this.#asyncContext) this.#asyncContext.runInAsyncScope(work);
    else work();
  }

  get deliveryKey(): string {
    return `${this.version}:${this.record.dueAt}`;
  }

  /** The controller is created on first use, as it costs more than all the rest of a delivery. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    return this.controller.signal;
  }

  /** Whether any code has read `signal`, and so may be listening to it. */
  get hasSignal(): boolean {
    return this.controller !== undefined;
  }

  get aborted(): boolean {
    return this.controller?.signal.aborted ?? false;
  }

  abort(reason: PitstopError): void {
    this.controller ??= new AbortController();
    this.controller.abort(reason);
  }

  context(): DeliveryContext {
    const context = new Context(this);
    for (const fieldsOf of this.#pipeline.contextFields) Object.assign(context, fieldsOf(this));
    return context;
  }

  /** Returns the payload of an event: the fields that all delivery events have, and `details`. */
  event<T extends object>(details: T): DeliveryEvent & T {
    const { topic, key, dueAt } = this.record;
    const event = {
      id: this.id,
      topic,
      dueAt: new Date(dueAt),
      attempt: this.attempt,
      deliveryKey: this.deliveryKey,
    };
    const headers = headersOf(this.record);
    return Object.assign(
      event,
      key === undefined ? undefined : { key },
      headers && { headers },
      details,
    );
  }
}

/**
 * The `DeliveryContext` that a handler receives. It creates its `signal` only when that is read.
 */
class Context implements DeliveryContext {
  /**
   * The descriptor of `signal`. It is defined as an own property, so that `{ ...context }` keeps
   * it. All contexts share this one getter, which is cheaper than a closure for each.
   */
  static readonly #signal = {
    enumerable: true,
    get(this: Context) {
      return this.#delivery.signal;
    },
  };

  declare readonly signal: AbortSignal;
  declare readonly key?: string;
  readonly id: string;
  readonly topic: string;
  readonly dueAt: Date;
  readonly attempt: number;
  readonly deliveryKey: string;
  readonly headers: MessageHeaders;
  readonly #delivery: Delivery;

  constructor(delivery: Delivery) {
    this.#delivery = delivery;
    const { record } = delivery;
    this.id = record.scheduleId ?? record.id;
    this.topic = record.topic;
    this.dueAt = new Date(record.dueAt);
    this.attempt = record.attempts;
    this.deliveryKey = delivery.deliveryKey;
    this.headers = headersOf(record) ?? {};
    if (record.key !== undefined) this.key = record.key;
    Object.defineProperty(this, 'signal', Context.#signal);
  }
}

// A decorator cannot check the type of its method's context parameter, so a handler without
// `steps: true` can call the step methods and still compile. These stubs explain that mistake.
for (const name of ['step', 'sleep', 'waitFor', 'children']) {
  const value = () => {
    throw new UnrecoverableError(
      `\`${name}\` is only for a handler with steps. Add { steps: true } to its @OnDeferredMessage.`,
    );
  };
  Object.defineProperty(Context.prototype, name, { value, writable: true });
}
