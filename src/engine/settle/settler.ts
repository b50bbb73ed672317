import type { Deadline } from '../../core/deadline.js';
import { sizeOf } from '../../core/message/bson.js';
import { show } from '../../core/message/show.js';
import { isUnconfirmed, isUnfinished, UnfinishedBatch } from '../../core/unfinished-batch.js';
import { weightOf } from '../../requests/batch-size.js';
import {
  NO_LEASE,
  type LaneHandler,
  type LaneItem,
  type WriteFailure,
} from '../../requests/lane-handler.js';
import { Lane } from '../../requests/lane.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { RecordVersion, Settlement } from '../../storage/storage.js';
import { cleanContext } from '../clean-context.js';
import type { Delivery } from '../delivery.js';
import { isWritten, type Outcome } from '../outcome.js';
import type { Ending } from '../pipeline.js';
import type { Shared } from '../shared.js';
import { announce } from './announce.js';
import { runHooksAfter, runHooksBefore } from './commit-hooks.js';
import { toSettlement } from './settlement.js';

// The next two limits are weights, as from `weightOf`. They bound the memory that finished messages
// use, and the work that is repeated after a crash.
/** No claim is made while the unwritten outcomes weigh more than this. */
const MAX_UNWRITTEN = 3_000;
/**
 * A topic is not claimed while its parked outcomes weigh more than this, which is the weight of
 * several of the largest messages.
 */
const MAX_PARKED = 3_000;
/**
 * An outcome waits for others to share its batch for half as long as its handler ran, but for at
 * least `min` and at most `max` milliseconds.
 */
const LINGER = { min: 20, max: 50 };
const WRITE = 'write the outcome of a message';

/** An ending whose settlement has not been written yet. */
interface Unwritten extends Ending, LaneItem {
  settlement: Settlement;
  /** Whether to read the record again before the next try, as its schedule may have been edited. */
  stale: boolean;
  /** How often the write has failed by itself, and not as part of an outage. */
  failuresAlone: number;
  /** Whether the storage has said that it applied a try which it could not confirm. */
  wasApplied: boolean;
  /** When the write was first parked, by `Clock.elapsed`. */
  parkedAt: number;
  /** `written` is the outcome, if that is known to be written. */
  onEnd: (delivery: Delivery, written: Outcome | undefined) => void;
}

/**
 * Writes outcomes in batches. It retries a write that fails, so that a storage error does not make
 * a handler run twice.
 */
export class Settler {
  /**
   * The outcomes to write, oldest first. One whose write fails by itself moves to `parked`. A
   * shutdown does not wait for parked outcomes, and they do not count in `isBehind`. They stop the
   * claims of their own topic only, and only while they weigh more than `MAX_PARKED`.
   */
  private readonly unwritten = new Set<Unwritten>();
  private readonly parked = new Set<Unwritten>();
  private unwrittenWeight = 0;
  private readonly parkedWeights = new Map<string, number>();
  private readonly waiters = new Set<{ pending: Set<Unwritten>; resolve: () => void }>();
  private readonly lane: Lane<Unwritten, boolean>;
  private readonly inCleanContext = cleanContext();
  private linger = 0;

  constructor(private readonly shared: Shared) {
    this.lane = new Lane(shared.requests, this.laneHandler());
    // Otherwise the leases of unwritten outcomes would be renewed for ever, and keep the process
    // alive.
    shared.requests.onClose(() => this.giveUp());
  }

  get idle(): boolean {
    return this.unwritten.size === 0;
  }

  get busy(): boolean {
    return this.lane.busy;
  }

  /**
   * Whether claims must wait for outcomes to be written. That is so while the writes fail or fall
   * behind, and when an unwritten outcome's lease has expired, because a claim could then lease a
   * message that this process has already finished.
   */
  isBehind(now: number): boolean {
    const [oldest] = this.unwritten;
    if (!oldest) return false;
    const areWritesBehind = this.lane.failing || this.unwrittenWeight > MAX_UNWRITTEN;
    return areWritesBehind || oldest.delivery.leaseEnd <= now;
  }

  /** Whether the topic may be claimed. It may not while too many of its outcomes are parked. */
  admits(topic: string): boolean {
    return (this.parkedWeights.get(topic) ?? 0) <= MAX_PARKED;
  }

  /**
   * Returns the records whose outcome is parked and whose lease has expired. They look due, but
   * this process must not claim and run them again.
   */
  parkedPastLease(now: number): RecordVersion[] {
    return [...this.parked]
      .map(({ delivery }) => delivery)
      .filter(({ leaseEnd }) => leaseEnd <= now);
  }

  /**
   * Queues an outcome, and calls `onEnd` when it is written or given up. With `expectsMore`, the
   * write waits briefly for other outcomes to share its batch.
   */
  add(delivery: Delivery, outcome: Outcome, expectsMore: boolean, onEnd: Unwritten['onEnd']): void {
    delivery.settle();
    this.linger = expectsMore
      ? Math.max(LINGER.min, Math.min(LINGER.max, delivery.duration / 2))
      : 0;
    const settlement = toSettlement(delivery, outcome, this.shared.clock.now());
    const weight = weightOf(bytesOf(settlement, delivery));
    const ending = {
      delivery,
      outcome,
      settlement,
      onEnd,
      weight,
      stale: false,
      tries: 0,
      failuresAlone: 0,
      wasApplied: false,
      parkedAt: 0,
    };
    this.unwritten.add(ending);
    this.unwrittenWeight += weightOf(delivery.size);
    if (isWritten(ending.outcome)) {
      // Emit the events at once. The outcome is already stored, so the message may be claimed again
      // at any moment.
      this.announce(ending, true);
      if (outcome.kind === 'ack') return this.finish(ending, true);
    }
    this.lane.add(ending);
  }

  /** Resolves when every outcome that has been added so far is written, parked or given up. */
  written(): Promise<void> {
    if (this.idle) return Promise.resolve();
    return new Promise((resolve) =>
      this.waiters.add({ pending: new Set(this.unwritten), resolve }),
    );
  }

  /** Gives up all unwritten and parked outcomes. Their messages fall due when their leases end. */
  giveUp(): void {
    for (const ending of [...this.unwritten, ...this.parked]) this.finish(ending, undefined);
  }

  private laneHandler(): LaneHandler<Unwritten, boolean> {
    return {
      action: WRITE,
      probe: (storage, deadline) => storage.settle([{ ...NO_LEASE, progress: null }], deadline),
      linger: () => this.linger,
      isWanted: (ending) => this.unwritten.has(ending) || this.parked.has(ending),
      send: async (storage, batch, deadline) => {
        for (const ending of batch) if (ending.stale) await this.reread(storage, ending, deadline);
        await runHooksBefore(batch, { deadline });
        const toWrite = batch
          .filter((ending) => !isWritten(ending.outcome))
          .map(({ settlement }) => settlement);
        const held =
          toWrite.length > 0
            ? await storage.settle(toWrite, deadline).catch(rethrowAligned(batch))
            : [];
        return alignResults(batch, held) as boolean[];
      },
      done: (ending, held) => this.onResult(ending, held),
      failed: (ending, failure) => {
        if (failure.kind === 'outage') return true;
        ending.wasApplied ||= isUnconfirmed(failure.error);
        return this.park(ending, failure);
      },
    };
  }

  private onResult(ending: Unwritten, held: boolean): void {
    if (held || !ending.settlement.sameVersion) {
      // If a retry finds no lease, either an earlier try ended it and only the response was lost,
      // or the lease was lost. Unless the storage has said which, this is a guess. After an outage
      // or one failure alone, which may be chance, assume that the write was applied. A write that
      // has failed alone twice, while the database was working, was probably locked out or refused
      // each time. Then it was never applied, and the lease counts as lost.
      const mayHaveBeenApplied = ending.tries > 1 && ending.failuresAlone < 2;
      return this.finish(ending, held || ending.wasApplied || mayHaveBeenApplied);
    }
    // With `sameVersion`, the write also misses if the schedule was edited. Read it and try again.
    ending.stale = true;
    ending.tries--;
    this.lane.add(ending);
  }

  /** Reads the record again, and recomputes the settlement if a new version has the same lease. */
  private async reread(storage: StorageAdapter, ending: Unwritten, deadline: Deadline) {
    const { delivery, outcome, settlement } = ending;
    const stored = await storage.get(delivery.id, deadline);
    ending.stale = false;
    if (stored?.token !== delivery.token || stored.version === settlement.version) {
      ending.settlement = { ...settlement, sameVersion: false };
      return;
    }
    delivery.replacedBy(stored);
    ending.settlement = toSettlement(delivery, outcome, this.shared.clock.now());
    ending.settlement.sameVersion &&= ending.settlement.version === stored.version;
  }

  /** Parks an outcome whose write has failed by itself. Returns whether to keep retrying it. */
  private park(ending: Unwritten, { kind, error }: WriteFailure): boolean {
    const { eventBus, clock, requests } = this.shared;
    const { record } = ending.delivery;
    if (this.removeFromUnwritten(ending)) {
      ending.parkedAt = clock.elapsed();
      this.parked.add(ending);
      this.updateParkedWeight(ending, 1, error);
      if (kind === 'refused') requests.storageHealth.emitError(WRITE, error);
      eventBus.emit('workEnded');
    }
    ending.failuresAlone++;
    // Emit `parked` only on the second failure, as a single one may be chance. A lock is not
    // reported, because the app's own transaction causes it.
    if (ending.failuresAlone === 2 && kind !== 'locked') {
      requests.storageHealth.emitParked('write its outcome', record, error);
    }

    // After the outcomes listed here, the message is delivered again anyway. So their write may be
    // given up, and the lease left to expire, once it has failed for the request timeout (unless a
    // lock is the cause) or parked outcomes have stopped the topic. Any other outcome, such as an
    // ack, finishes the message, and giving it up could run the message twice. Its write is
    // therefore retried until it succeeds or Pitstop closes. Its lease is renewed meanwhile, unless
    // an outage lets that run out.
    const isDeliveredAgain = ['retry', 'snooze', 'giveBack', 'putOff', 'set'].includes(
      ending.outcome.kind,
    );
    const hasFailedTooLong =
      clock.elapsed() - ending.parkedAt >= requests.timeout && kind !== 'locked';
    const shouldGiveUp = isDeliveredAgain && (hasFailedTooLong || !this.admits(record.topic));
    if (!shouldGiveUp) return true;
    this.finish(ending, undefined);
    return false;
  }

  private updateParkedWeight({ delivery }: Unwritten, sign: 1 | -1, error?: unknown): void {
    const { topic } = delivery.record;
    const { storageHealth } = this.shared.requests;
    const wasAdmitted = this.admits(topic);
    // The weight is capped, so that it takes several messages, however large, to stop a topic.
    const ownWeight = Math.min(weightOf(delivery.size), MAX_PARKED / 4);
    const weight = (this.parkedWeights.get(topic) ?? 0) + sign * ownWeight;
    if (weight > 0) this.parkedWeights.set(topic, weight);
    else this.parkedWeights.delete(topic);

    if (wasAdmitted === this.admits(topic)) return;
    const action = `write the outcomes of topic ${show(topic)}`;
    if (wasAdmitted) storageHealth.failed(action, error);
    else storageHealth.clear(action);
  }

  private removeFromUnwritten(ending: Unwritten): boolean {
    if (!this.unwritten.delete(ending)) return false;
    this.unwrittenWeight -= weightOf(ending.delivery.size);
    for (const waiter of this.waiters) {
      waiter.pending.delete(ending);
      if (waiter.pending.size === 0) {
        this.waiters.delete(waiter);
        waiter.resolve();
      }
    }
    return true;
  }

  private announce(ending: Ending, held: boolean): void {
    const emit = () => announce(this.shared.events, ending, held);
    this.inCleanContext(() => ending.delivery.inAsyncContext(emit));
  }

  /**
   * Emits the events of an ending, and releases its delivery. `held` is whether the lease was still
   * held when the settlement was written, or `undefined` if the write was given up.
   */
  private finish(ending: Unwritten, held: boolean | undefined): void {
    if (this.parked.delete(ending)) this.updateParkedWeight(ending, -1);
    else if (!this.removeFromUnwritten(ending)) return;
    const { background, eventBus } = this.shared;
    const { delivery, outcome, settlement } = ending;
    const { topic } = delivery.record;
    // The record's next due time must be looked up if this settlement may not be what is stored.
    // The same goes for a `set`, because other processes often replace internal records such as
    // turns.
    const mayDiffer = delivery.successor || !held || ending.tries > 1;
    if (mayDiffer || outcome.kind === 'set') {
      eventBus.emit('dueTimeUnknown', topic, !mayDiffer && !settlement.progress);
    }
    if (!mayDiffer && settlement.progress) {
      eventBus.emit('due', { topic, visibleAt: settlement.progress.visibleAt });
    }
    if (held !== undefined && !isWritten(ending.outcome)) this.announce(ending, held);

    // The release comes after the events, because it may start the next message.
    const release = () => ending.onEnd(delivery, held ? outcome : undefined);
    const afterHooks = held ? runHooksAfter(ending) : undefined;
    if (afterHooks) background.track(afterHooks.then(release));
    else release();
    eventBus.emit('workEnded');
  }
}

/** Returns about how many bytes a settlement adds to its request. */
function bytesOf(
  { progress, deadOccurrence, markPayload }: Settlement,
  delivery: Delivery,
): number {
  if (deadOccurrence) return delivery.size;
  return markPayload ? sizeOf(markPayload) : (progress?.lastError?.stack?.length ?? 0);
}

/**
 * Returns one result for each ending of `batch`, given the `results` of the settlements that were
 * sent. An ending that was already written was not sent, and its result is `true`.
 */
function alignResults(batch: Ending[], results: readonly (boolean | undefined)[]) {
  let index = 0;
  return batch.map((ending) => {
    if (isWritten(ending.outcome)) return true;
    const result = results[index];
    index++;
    return result;
  });
}

/** Returns a `catch` handler that applies `alignResults` to the results in an `UnfinishedBatch`. */
function rethrowAligned(batch: Ending[]) {
  return (error: unknown): never => {
    if (!isUnfinished<boolean>(error)) throw error;
    throw new UnfinishedBatch(error.hindrance, alignResults(batch, error.results), error.cause);
  };
}
