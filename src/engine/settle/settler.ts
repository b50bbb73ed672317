import type { Deadline } from '../../core/deadline.js';
import { show } from '../../core/message/show.js';
import { isUnfinished, UnfinishedBatch } from '../../core/unfinished-batch.js';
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

// Weights, which bound the memory that finished messages hold and what a crash repeats.
/** Claiming waits while more than this is unwritten. */
const MAX_UNWRITTEN = 3_000;
/** A topic is not claimed while it has more than this parked. It is several of the largest. */
const MAX_PARKED = 3_000;
/** How long an outcome waits for others to share its write: half of what its handler took, within bounds. */
const LINGER = { min: 20, max: 50 };
const WRITE = 'write the outcome of a message';

interface Unwritten extends Ending, LaneItem {
  settlement: Settlement;
  /** Its schedule may have been edited while it ran, so the record is to be read again. */
  stale: boolean;
  /** How often it has failed alone, and when that began. */
  failuresAlone: number;
  troubledAt: number;
  /** `written` is the outcome, if that is known to be written. */
  onEnd: (delivery: Delivery, written: Outcome | undefined) => void;
}

/** Writes outcomes in batches, and again after an error, so that no handler runs twice for one. */
export class Settler {
  /** Oldest first. One that fails alone moves to `parked`, where it holds up nothing. */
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
    // Or their leases would be kept for ever, and the process with them.
    shared.requests.onClose(() => this.giveUp());
  }

  get idle(): boolean {
    return this.unwritten.size === 0;
  }

  get busy(): boolean {
    return this.lane.busy;
  }

  /** A claim now would outrun the acks, or take back a message that this process has finished. */
  isBehind(now: number): boolean {
    const [oldest] = this.unwritten;
    if (!oldest) return false;
    const outrun = this.lane.failing || this.unwrittenWeight > MAX_UNWRITTEN;
    return outrun || oldest.delivery.leaseEnd <= now;
  }

  admits(topic: string): boolean {
    return (this.parkedWeights.get(topic) ?? 0) <= MAX_PARKED;
  }

  /** Parked records that look due, as their leases have ended, but must not run again here. */
  lapsed(now: number): RecordVersion[] {
    return [...this.parked]
      .map(({ delivery }) => delivery)
      .filter(({ leaseEnd }) => leaseEnd <= now);
  }

  /**
   * Calls `onEnd` when the outcome is written, or given up. With `expectsMore`, it waits a moment for
   * others to share its batch.
   */
  add(delivery: Delivery, outcome: Outcome, expectsMore: boolean, onEnd: Unwritten['onEnd']): void {
    delivery.settle();
    this.linger = expectsMore
      ? Math.max(LINGER.min, Math.min(LINGER.max, delivery.duration / 2))
      : 0;
    const settlement = toSettlement(delivery, outcome, this.shared.clock.now());
    const { progress, deadOccurrence } = settlement;
    const weight = weightOf(
      deadOccurrence ? delivery.size : (progress?.lastError?.stack?.length ?? 0),
    );
    const ending = {
      delivery,
      outcome,
      settlement,
      onEnd,
      weight,
      stale: false,
      tries: 0,
      failuresAlone: 0,
      troubledAt: 0,
    };
    this.unwritten.add(ending);
    this.unwrittenWeight += weightOf(delivery.size);
    if (isWritten(ending.outcome)) {
      // At once, as the message may be claimed again at any moment.
      this.announce(ending, true);
      if (outcome.kind === 'ack') return this.finish(ending, true);
    }
    this.lane.add(ending);
  }

  /** Resolves once all that has been added so far is written, parked or given up. */
  written(): Promise<void> {
    if (this.idle) return Promise.resolve();
    return new Promise((resolve) =>
      this.waiters.add({ pending: new Set(this.unwritten), resolve }),
    );
  }

  /** Leaves all that is still unwritten to its lease. */
  giveUp(): void {
    for (const ending of [...this.unwritten, ...this.parked]) this.finish(ending, undefined);
  }

  private laneHandler(): LaneHandler<Unwritten, boolean> {
    return {
      action: WRITE,
      probe: (storage, deadline) => storage.settle([{ ...NO_LEASE, progress: null }], deadline),
      linger: () => this.linger,
      keeps: (ending) => this.unwritten.has(ending) || this.parked.has(ending),
      send: async (storage, batch, deadline) => {
        for (const ending of batch) if (ending.stale) await this.reread(storage, ending, deadline);
        await runHooksBefore(batch, { deadline });
        const open = batch
          .filter((ending) => !isWritten(ending.outcome))
          .map(({ settlement }) => settlement);
        const held =
          open.length > 0 ? await storage.settle(open, deadline).catch(spreading(batch)) : [];
        return inPlaces(batch, held) as boolean[];
      },
      done: (ending, held) => this.answered(ending, held),
      failed: (ending, failure) => failure.kind === 'outage' || this.park(ending, failure),
    };
  }

  private answered(ending: Unwritten, held: boolean): void {
    if (held || !ending.settlement.sameVersion) {
      // A try that failed may have been applied, so a miss proves no loss, unless tries kept failing.
      return this.finish(ending, held || (ending.tries > 1 && ending.failuresAlone < 2));
    }
    ending.stale = true;
    ending.tries--;
    this.lane.add(ending);
  }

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

  /** Gives whether to keep trying. */
  private park(ending: Unwritten, { kind, error }: WriteFailure): boolean {
    const { eventBus, clock, requests } = this.shared;
    const { record } = ending.delivery;
    if (this.leaveUnwritten(ending)) {
      ending.troubledAt = clock.elapsed();
      this.parked.add(ending);
      this.weighParked(ending, 1, error);
      if (kind === 'refused') requests.storageHealth.report(WRITE, error);
      eventBus.emit('room');
    }
    // One error may be chance, and a lock is the app's own doing.
    if (++ending.failuresAlone === 2 && kind !== 'locked') {
      requests.storageHealth.parked('write its outcome', record, error);
    }

    // A message that is to come again loses little by coming when its lease ends. One that is over
    // would run twice, so its lease is renewed and its write is tried for as long as it takes.
    const comesAgain = ['retry', 'snooze', 'giveBack', 'putOff', 'set'].includes(
      ending.outcome.kind,
    );
    const hopeless = clock.elapsed() - ending.troubledAt >= requests.timeout && kind !== 'locked';
    if (!comesAgain || !(hopeless || !this.admits(record.topic))) return true;
    this.finish(ending, undefined);
    return false;
  }

  private weighParked({ delivery }: Unwritten, sign: 1 | -1, error?: unknown): void {
    const { topic } = delivery.record;
    const { storageHealth } = this.shared.requests;
    const admitted = this.admits(topic);
    // Capped, so that it takes several messages, however large, to stop a topic.
    const own = Math.min(weightOf(delivery.size), MAX_PARKED / 4);
    const weight = (this.parkedWeights.get(topic) ?? 0) + sign * own;
    if (weight > 0) this.parkedWeights.set(topic, weight);
    else this.parkedWeights.delete(topic);

    if (admitted === this.admits(topic)) return;
    const action = `write the outcomes of topic ${show(topic)}`;
    if (admitted) storageHealth.failed(action, error);
    else storageHealth.settled(action);
  }

  private leaveUnwritten(ending: Unwritten): boolean {
    if (!this.unwritten.delete(ending)) return false;
    this.unwrittenWeight -= weightOf(ending.delivery.size);
    for (const waiter of this.waiters) {
      waiter.pending.delete(ending);
      if (waiter.pending.size === 0 && this.waiters.delete(waiter)) waiter.resolve();
    }
    return true;
  }

  private announce(ending: Ending, held: boolean): void {
    this.inCleanContext(() => announce(this.shared.events, ending, held));
  }

  /** `held` is `undefined` when the write was given up. */
  private finish(ending: Unwritten, held: boolean | undefined): void {
    if (this.parked.delete(ending)) this.weighParked(ending, -1);
    else if (!this.leaveUnwritten(ending)) return;
    const { background, eventBus } = this.shared;
    const { delivery, outcome, settlement } = ending;
    const { topic } = delivery.record;
    // Other processes often replace internal records, so their next time must be looked up.
    const unsure = delivery.successor || !held || ending.tries > 1;
    if (unsure || outcome.kind === 'set') eventBus.emit('moved', topic);
    if (!unsure && settlement.progress) {
      eventBus.emit('due', { topic, visibleAt: settlement.progress.visibleAt });
    }
    if (held !== undefined && !isWritten(ending.outcome)) this.announce(ending, held);

    // The release comes after the event, because it may start the next message.
    const release = () => ending.onEnd(delivery, held ? outcome : undefined);
    const following = held ? runHooksAfter(ending) : undefined;
    if (following) background.track(following.then(release));
    else release();
    eventBus.emit('room');
  }
}

/** The results of a whole batch, from those of the part that had to be sent. */
function inPlaces(batch: Ending[], results: readonly (boolean | undefined)[]) {
  let index = 0;
  return batch.map((ending) => isWritten(ending.outcome) || results[index++]);
}

function spreading(batch: Ending[]) {
  return (error: unknown): never => {
    if (!isUnfinished<boolean>(error)) throw error;
    throw new UnfinishedBatch(error.hindrance, inPlaces(batch, error.results), error.cause);
  };
}
