// How the messages without a key are gathered into batches. The batches of a key are made by its
// turn instead, in keys/assign.ts.
//
// A batch fills in the database. Its messages stay due and have no lease, so they use no attempt
// and no slot, and any process can claim the batch once it is ready.
//
// 1. When the engine offers slots, `quota` first reads which records are due, without leasing them
//    (due-reader.ts).
// 2. `selectForClaim` (readiness.ts) counts the messages that make ready batches: full ones, and a
//    partial one whose `wait` is over. If there are none, the topic is postponed until that wait
//    ends, another record falls due, or a wake-up comes.
// 3. The claim leases that many records, and `accept` divides them into jobs of `size` messages.
//    Another process or a lock can leave the claim short. The last batch is then given back, unless
//    it may start as it is.
// 4. batch-handler.ts calls the handler with a job, and returns an outcome for each message.
//
// Two shortcuts save reads. After a claim of several batches got all that it asked for, the next
// claim is made without step 1. While a batch fills, step 1 reads only the messages that are new.
//
// A filling batch looks like overdue messages to a process that does not know the topic's options.
// So the end of a long wait is written to the cell `pitstop:gathering:<topic>`, from which
// blocked-by.ts and the health check can explain it.
import type { Job } from '../../engine/delivery.js';
import type { BatchRoute } from '../../engine/route.js';
import type {
  Ask,
  Claimed,
  Emit,
  Offer,
  Postponement,
  Preparation,
  Source,
  TopicControls,
} from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import { isMessage } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { inChunks } from '../../storage/parallel.js';
import { SourceWrapper } from '../source-wrapper.js';
import { DueReader, type DueRecords } from './due-reader.js';
import { selectForClaim, gatheringIdOf, isForcedByRunNow, readyAt } from './readiness.js';

/** One claim leases at most this many messages, rounded up to whole batches. */
const MOST_IN_CLAIM = 1_000;
/**
 * A wait that is longer than this is announced in a cell, so that `get` and the health check can
 * explain it in other processes.
 */
const NOTICEABLE_WAIT = 3_000;
/**
 * A partial batch with this many bytes may have been truncated by the claim's limit on bytes. It
 * could then never be claimed in full, so it starts as it is.
 */
const MAY_BE_TRUNCATED_BYTES = 1_000_000;
/**
 * If `most` claims in a row, each `within` ms of the previous one, lease only part of the same
 * batch, one of its messages is probably locked. The batch then starts without that message.
 */
const SHORT_CLAIMS = { most: 3, within: 3_000 };
/** A filling batch with fewer messages than this is cheaper to read again than to track. */
const LEAST_TO_TRACK = 8;

/** The batch that is filling, as far as this process has read it. */
interface Filling {
  ids: Set<string>;
  /** The earliest `visibleAt` of its messages. */
  from: number;
  /** The messages that were due by this time have been read. */
  to: number;
  /** When its `wait` is over. */
  readyAt: number;
}

/** The source for a batch handler. It claims only ready batches, and makes one job of each. */
export class BatchedSource extends SourceWrapper {
  private readonly reader: DueReader;
  /** The result of the latest read, if it found something to claim. `accept` clears it. */
  private lastRead?: DueRecords & { dueBy: number };
  private filling?: Filling;
  /**
   * Whether the latest claim leased more than one batch, and all that it asked for. More full
   * batches are then likely to be due, so the next claim is made without a read.
   */
  private isBacklog = false;
  /** The latest partial batch that was not ready, and how many claims in a row have leased it. */
  private shortClaims = { firstId: '', count: 0, at: 0 };
  /** The time at which other processes have been told to expect the next batch. */
  private announcedUntil = 0;

  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly batch: BatchRoute,
    private readonly requests: Requests,
  ) {
    super(inner, topic);
    this.reader = new DueReader(requests, topic.name);
  }

  override quota(offer: Offer): Ask | Preparation {
    const { batch, lastRead } = this;
    const slots = Math.min(offer.slots, Math.ceil(MOST_IN_CLAIM / batch.size));
    if (this.isBacklog) return { slots: slots * batch.size, ahead: 0 };
    if (!lastRead) return { pending: this.readDue(slots, offer) };

    const { count, unready, skipped } = selectForClaim(lastRead.due, slots, batch, lastRead.dueBy);
    // If turns, marks or arrivals are due, the claim must skip the records that were not selected,
    // or it could lease those instead. If only messages are due, it skips none, so that it can
    // lease another message in place of one that is locked.
    const hasOtherRecordsDue = lastRead.hasArrival || !lastRead.due.every(isMessage);
    const except = hasOtherRecordsDue ? [...unready, ...skipped] : [];
    return { slots: Math.max(1, count), ahead: 0, except };
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    const { size } = this.batch;
    const forcedIds = new Set(this.lastRead?.due.filter(isForcedByRunNow).map(({ id }) => id));
    this.lastRead = undefined;
    const leased = claimed.records.filter(isMessage).length;
    this.isBacklog = leased === claimed.ask.slots && leased > size;
    return super.accept(claimed, (jobs) => {
      const batches: Job[] = inChunks(jobs.flat(), size);
      const last = batches.at(-1);
      if (last && !this.mayStart(last, forcedIds)) this.giveBack(batches.pop()!);
      emit(batches);
    });
  }

  override stop(): void {
    this.lastRead = undefined;
    this.filling = undefined;
    super.stop();
  }

  /**
   * Returns whether the last batch of a claim may start. `forcedIds` are the messages whose wait
   * `runNow` has ended. If the batch is not ready, this counts it in `shortClaims`.
   */
  private mayStart(batch: Job, forcedIds: Set<string>): boolean {
    const { size, wait } = this.batch;
    const { id: firstId, claimedAt } = batch[0]!;
    if (batch.length === size || batch.some(({ id }) => forcedIds.has(id))) return true;
    const isWaitOver = batch.some(({ record }) => record.dueAt + wait <= claimedAt);
    if (isWaitOver) return true;
    const bytes = batch.reduce((sum, delivery) => sum + delivery.size, 0);
    if (bytes >= MAY_BE_TRUNCATED_BYTES) return true;
    const earlier = this.shortClaims;
    const isRepeat = firstId === earlier.firstId && claimedAt - earlier.at <= SHORT_CLAIMS.within;
    this.shortClaims = { firstId, count: isRepeat ? earlier.count + 1 : 1, at: claimedAt };
    return this.shortClaims.count >= SHORT_CLAIMS.most;
  }

  /**
   * Reads the due records. If there is something to claim, it sets `lastRead` for the next offer.
   * Otherwise it returns when to try again.
   */
  private async readDue(slots: number, offer: Offer): Promise<Postponement | void> {
    const { batch } = this;
    const { dueBy } = offer;
    const postponement = await this.updateFilling(offer);
    if (postponement) return postponement;

    this.filling = undefined;
    const found = await this.reader.readAll(dueBy, slots * batch.size);
    const { count, unready } = selectForClaim(found.due, slots, batch, dueBy);
    const until = readyAt(unready, batch.wait);
    if (unready.length > 0 && until - dueBy > NOTICEABLE_WAIT) this.announce(until);
    if (count > 0 || found.hasArrival) {
      this.lastRead = { ...found, dueBy };
      return;
    }

    if (unready.length >= LEAST_TO_TRACK) {
      const ids = new Set(unready.map(({ id }) => id));
      this.filling = { ids, from: found.due[0]!.visibleAt, to: dueBy, readyAt: until };
    }
    return { retryAt: Math.min(until, found.nextAt) };
  }

  /**
   * Reads only the messages that have joined the filling batch since the previous read, so that a
   * batch that fills one message at a time is not read in full for each. Returns `undefined` if a
   * full read is needed, for example because the batch may be ready.
   */
  private async updateFilling({ dueBy, dueSince }: Offer): Promise<Postponement | undefined> {
    const { filling } = this;
    const { size, wait } = this.batch;
    if (!filling || filling.readyAt <= dueBy || dueSince <= filling.from) return undefined;
    const joined = await this.reader.readNew(Math.min(dueSince, filling.to + 1), dueBy, size);
    if (!joined) return undefined;
    for (const { id } of joined.due) filling.ids.add(id);
    filling.to = dueBy;
    if (filling.ids.size >= size || readyAt(joined.due, wait) < filling.readyAt) return undefined;
    return { retryAt: Math.min(filling.readyAt, joined.nextAt) };
  }

  /** Writes the end of the wait to the topic's cell, in the background. */
  private announce(until: number): void {
    if (this.announcedUntil === until) return;
    this.announcedUntil = until;
    const { requests } = this;
    const id = gatheringIdOf(this.topic.name);
    const writing = requests.send(async (storage, deadline) => {
      const seen = await storage.get(id, deadline);
      if (seen?.dueAt === until) return;
      await storage.swap(id, seen?.version ?? null, cell(id, {}, until), deadline);
    });
    this.topic.track(
      writing.catch((error) => requests.storageHealth.emitError('note that a batch waits', error)),
    );
  }
}
