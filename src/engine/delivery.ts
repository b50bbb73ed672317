import type { PitstopError } from '../core/errors.js';
import type { DeliveryEvent } from '../core/events.js';
import { UnrecoverableError } from '../core/handler-errors.js';
import { sizeOf } from '../core/message/bson.js';
import type { Entry } from '../storage/journal.js';
import type { MessageRecord } from '../storage/record.js';
import type { Lease } from '../storage/storage.js';
import type { Pipeline } from './pipeline.js';
import type { DeliveryContext } from './route.js';

/** What fills one slot: a message, or a batch in its order. It is never empty when it is queued. */
export type Job = readonly Delivery[];

/**
 * ```
 * claimed → ready → running ⇄ committing → settling → released
 * ```
 *
 * A `ready` delivery has passed the guards. While it is `committing`, a write of its own is ending
 * the lease, so a failed renewal proves nothing. Any state before `settling` can go straight there.
 * The first three can also go to `lost`, after which nothing more is written for the delivery.
 */
export type DeliveryState =
  'claimed' | 'ready' | 'running' | 'committing' | 'settling' | 'released' | 'lost';

/** The fields of a record that a write to its journal can change. */
type Amended = Partial<
  Pick<MessageRecord, 'format' | 'journal' | 'summary' | 'attempts' | 'lastError'>
>;

/** One claimed record, from its claim until its lease is settled or lost. Only its methods change it. */
export class Delivery implements Lease {
  readonly id: string;
  readonly token: string;
  readonly version: string;
  /** The bytes of its payload. */
  readonly size: number;
  /** The attempt as it was claimed. A finished step lowers the count in the record. */
  readonly attempt: number;
  // A delivery is given to backends as a `Lease`, so its pipeline must stay out of their sight.
  readonly #pipeline: Pipeline;
  #state: DeliveryState = 'claimed';
  #leaseEnd: number;
  #delay = 0;
  #queuedAt = 0;
  #startedAt: number | undefined;
  #duration = 0;
  #successor: MessageRecord | undefined;
  #transaction: { blocksRenewal: boolean; session?: unknown } | undefined;
  private controller?: AbortController;

  constructor(
    readonly record: Readonly<MessageRecord>,
    pipeline: Pipeline,
    readonly claimedAt: number,
    /** Whether other messages wait for its outcome, as they do for a source's own records. */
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

  /** Whether its outcome is known, and is being written or has been. */
  get hasEnded(): boolean {
    return this.#state === 'committing' || this.#state === 'settling' || this.#state === 'released';
  }

  get isLost(): boolean {
    return this.#state === 'lost';
  }

  /** The length of its lease, which each renewal starts anew. */
  get lockTime(): number {
    const { route } = this.pipeline;
    return this.blocksOthers ? route.shortLockTime : route.lockTime;
  }

  get leaseEnd(): number {
    return this.#leaseEnd;
  }

  /** How long after its due time it is meant to start. */
  get delay(): number {
    return this.#delay;
  }

  /** When it began to wait for a slot, by `Clock.elapsed`. */
  get queuedAt(): number {
    return this.#queuedAt;
  }

  /** When its handler was called, by `Clock.elapsed`. */
  get startedAt(): number | undefined {
    return this.#startedAt;
  }

  /** How long its handler ran. */
  get duration(): number {
    return this.#duration;
  }

  /** The version that has been stored in its place since the claim, if that is known. */
  get successor(): MessageRecord | undefined {
    return this.#successor;
  }

  /** The session of its handler's transaction, while that is open. */
  get session(): unknown {
    return this.#transaction?.session;
  }

  /** On MongoDB, a renewal from outside would abort the transaction that the handler is in. */
  get canRenew(): boolean {
    return !this.#transaction?.blocksRenewal;
  }

  // The changes of state. Each does nothing in a state that it cannot follow, since a timeout or a
  // lost lease may have come first.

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

  // What is learnt about it on the way.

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
  }

  replacedBy(successor: MessageRecord): void {
    this.#successor = successor;
  }

  /** Brings its record up to date with what is stored, and appends these entries to the journal. */
  amended(fields: Amended, entries: readonly Entry[] = []): void {
    const record: MessageRecord = Object.assign(this.record, fields);
    if (entries.length === 0) return;
    record.journal ??= [];
    record.journal.push(...entries);
  }

  beginTransaction(blocksRenewal: boolean): void {
    this.#transaction = { blocksRenewal };
  }

  /** A transaction can be tried again, and has then rolled back what the handler had stored. */
  enterSession(session: unknown): void {
    if (!this.#transaction) return;
    this.#transaction.session = session;
    this.#successor = undefined;
    this.cancelCommit();
  }

  endTransaction(): void {
    this.#transaction = undefined;
  }

  get deliveryKey(): string {
    return `${this.version}:${this.record.dueAt}`;
  }

  /** Made on first use: it costs more than all the rest of a delivery. */
  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  get aborted(): boolean {
    return this.controller?.signal.aborted ?? false;
  }

  abort(reason: PitstopError): void {
    (this.controller ??= new AbortController()).abort(reason);
  }

  context(): DeliveryContext {
    return new Context(this);
  }

  /** What every event says of it, and these `details`. */
  event<T extends object>(details: T): DeliveryEvent & T {
    const { topic, key, dueAt } = this.record;
    const event = {
      id: this.id,
      topic,
      dueAt: new Date(dueAt),
      attempt: this.attempt,
      deliveryKey: this.deliveryKey,
    };
    return Object.assign(event, key === undefined ? undefined : { key }, details);
  }
}

class Context implements DeliveryContext {
  /** An own property, so that a spread keeps it; one getter for all, so that it is cheap. */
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
  readonly #delivery: Delivery;

  constructor(delivery: Delivery) {
    const { record } = (this.#delivery = delivery);
    this.id = record.scheduleId ?? record.id;
    this.topic = record.topic;
    this.dueAt = new Date(record.dueAt);
    this.attempt = record.attempts;
    this.deliveryKey = delivery.deliveryKey;
    if (record.key !== undefined) this.key = record.key;
    Object.defineProperty(this, 'signal', Context.#signal);
  }
}

// A decorator cannot check the type of its method's context, so the mistake is explained here.
for (const name of ['step', 'sleep', 'waitFor', 'children', 'progress']) {
  const value = () => {
    throw new UnrecoverableError(
      `\`${name}\` is only for a handler with steps. Add { steps: true } to its @OnDeferredMessage.`,
    );
  };
  Object.defineProperty(Context.prototype, name, { value, writable: true });
}
