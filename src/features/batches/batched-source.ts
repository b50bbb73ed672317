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

/** One claim takes whole batches, of about this many messages together. */
const MOST_IN_CLAIM = 1_000;
/** Other processes are told of a longer wait, so that `get` and the health check can explain it. */
const NOTICEABLE_WAIT = 3_000;
/** A batch this large may have been cut by the claim's limit on bytes, and then can never fill. */
const LEAST_BYTES_OF_CUT = 1_000_000;
/** A batch that is short this many times in a row has a member that is locked, and goes without it. */
const SHORT_CLAIMS = { most: 3, within: 3_000 };
/** Fewer waiting messages than this are cheaper to read again than to keep track of. */
const WORTH_TRACKING = 8;

/** The batch that is filling, as far as this process has read it. */
interface Filling {
  ids: Set<string>;
  /** The earliest `visibleAt` in it, and the time up to which it has been read. */
  from: number;
  to: number;
  readyAt: number;
}

/** Claims whole batches of the messages that have no key. They hold no lease while a batch fills. */
export class BatchedSource extends SourceWrapper {
  private readonly reader: DueReader;
  /** What the latest look found to claim. It serves until the claim has been made. */
  private found?: DueRecords & { dueBy: number };
  private filling?: Filling;
  /** Whether the latest claim was all full batches, so that the next needs no look first. */
  private isBacklog = false;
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
    const { batch, found } = this;
    const slots = Math.min(offer.slots, Math.ceil(MOST_IN_CLAIM / batch.size));
    if (this.isBacklog) return { slots: slots * batch.size, ahead: 0 };
    if (!found) return { pending: this.look(slots, offer) };

    const { count, unready, skipped } = selectForClaim(found.due, slots, batch, found.dueBy);
    // Otherwise the claim may take any due message, and so can replace one that is locked.
    const reachesPastUnripe = found.hasArrival || !found.due.every(isMessage);
    const except = reachesPastUnripe ? [...unready, ...skipped] : [];
    return { slots: Math.max(1, count), ahead: 0, except };
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    const { size } = this.batch;
    const hurried = new Set(this.found?.due.filter(isForcedByRunNow).map(({ id }) => id));
    this.found = undefined;
    const leased = claimed.records.filter(isMessage).length;
    this.isBacklog = leased === claimed.ask.slots && leased > size;
    return super.accept(claimed, (jobs) => {
      const batches: Job[] = inChunks(jobs.flat(), size);
      const last = batches.at(-1);
      if (last && !this.mayGo(last, hurried)) this.giveBack(batches.pop()!);
      emit(batches);
    });
  }

  override stop(): void {
    this.found = undefined;
    this.filling = undefined;
    super.stop();
  }

  private mayGo(batch: Job, hurried: Set<string>): boolean {
    const { size, wait } = this.batch;
    const { id: firstId, claimedAt } = batch[0]!;
    if (batch.length === size || batch.some(({ id }) => hurried.has(id))) return true;
    if (batch.some(({ record }) => record.dueAt + wait <= claimedAt)) return true;
    if (batch.reduce((sum, delivery) => sum + delivery.size, 0) >= LEAST_BYTES_OF_CUT) return true;
    const earlier = this.shortClaims;
    const isRepeat = firstId === earlier.firstId && claimedAt - earlier.at <= SHORT_CLAIMS.within;
    this.shortClaims = { firstId, count: isRepeat ? earlier.count + 1 : 1, at: claimedAt };
    return this.shortClaims.count >= SHORT_CLAIMS.most;
  }

  private async look(slots: number, offer: Offer): Promise<Postponement | void> {
    const { batch } = this;
    const { dueBy } = offer;
    const postponement = await this.followFilling(offer);
    if (postponement) return postponement;

    this.filling = undefined;
    const found = await this.reader.readAll(dueBy, slots * batch.size);
    const { count, unready } = selectForClaim(found.due, slots, batch, dueBy);
    const until = readyAt(unready, batch.wait);
    if (unready.length > 0 && until - dueBy > NOTICEABLE_WAIT) this.announce(until);
    if (count > 0 || found.hasArrival) {
      this.found = { ...found, dueBy };
      return;
    }

    if (unready.length >= WORTH_TRACKING) {
      const ids = new Set(unready.map(({ id }) => id));
      this.filling = { ids, from: found.due[0]!.visibleAt, to: dueBy, readyAt: until };
    }
    return { retryAt: Math.min(until, found.nextAt) };
  }

  /**
   * Reads only the messages that have joined the batch since the last look, so that a batch that
   * fills one message at a time is not read again for each. Gives nothing if the batch may be ready.
   */
  private async followFilling({ dueBy, dueSince }: Offer): Promise<Postponement | undefined> {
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
      writing.catch((error) => requests.storageHealth.report('note that a batch waits', error)),
    );
  }
}
