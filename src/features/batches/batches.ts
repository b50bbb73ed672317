import { groupBy } from '../../core/group.js';
import type { Delivery } from '../../engine/delivery.js';
import type { EngineControls, Feature, Round, Run } from '../../engine/feature.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { BatchRoute, Routes } from '../../engine/route.js';
import type { Requests } from '../../requests/requests.js';
import { extensionOf, type Outline } from '../../storage/extension.js';
import { claimedFormats, Format } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { inChunks } from '../../storage/parallel.js';
import type { Quota, RecordVersion } from '../../storage/storage.js';
import { Batch, type Enclose } from './batch.js';
import { gather, gatheringIdOf, ripeAt } from './gathering.js';

/** One claim takes whole batches, of about this many messages together. */
const MOST_IN_CLAIM = 1_000;
/** A longer wait would pass for a topic that nobody takes. */
const LONG_WAIT = 60_000;
/** A claim of many topics shares its bytes between them. */
const LEAST_BYTES_OF_CUT = 1_000_000;
const CLAIMED = Object.values(claimedFormats({ turnEnd: 0 })).flat();

/** Claims whole batches, and runs each in the slot of its first message. */
export class Batches implements Feature {
  /** The others of each batch that waits for a slot, by its first. */
  private readonly company = new Map<Delivery, Delivery[]>();
  private readonly joining = new WeakMap<Delivery, Batch>();
  /** Topics whose latest claim was all full batches, so that the next needs no look first. */
  private readonly backlogs = new Set<string>();
  /** By topic, the time that other processes have been told to expect its next batch. */
  private readonly announced = new Map<string, number>();
  private unripe: Outline[] = [];

  constructor(
    private readonly engine: EngineControls,
    private readonly routes: Routes,
    private readonly requests: Requests,
    private readonly enclose: Enclose | undefined,
  ) {}

  resize(quota: Quota, dueBy: number): Promise<number> | undefined {
    const batch = this.routes.get(quota.topic)?.batch;
    if (!batch) return undefined;
    const slots = Math.min(quota.slots, Math.ceil(MOST_IN_CLAIM / batch.size));
    if (!this.backlogs.has(quota.topic)) return this.look(quota, slots, batch, dueBy);
    quota.slots = slots * batch.size;
    return undefined;
  }

  except(): Iterable<RecordVersion> {
    return this.unripe.splice(0);
  }

  take(claimed: Delivery[]): Delivery[] {
    const going: Delivery[] = [];
    for (const own of groupBy(
      claimed,
      ({ record }) => `${record.topic}\0${record.key ?? ''}`,
    ).values()) {
      const { topic, key } = own[0]!.record;
      const batch = this.routes.get(topic)?.batch;
      if (!batch) going.push(...own);
      for (const [first, ...others] of batch ? inChunks(own, batch.size) : []) {
        const all = [first!, ...others];
        const isWhole = key !== undefined || all.length === batch!.size || isCutShort(all);
        if (
          isWhole ||
          ripeAt(
            all.map(({ record }) => record),
            batch!.wait,
          ) <= first!.claimedAt
        ) {
          this.company.set(first!, others);
          going.push(first!);
        } else {
          for (const delivery of all) this.engine.settle(delivery, GIVE_BACK);
        }
      }
    }
    return going;
  }

  follow({ claim, records }: Round): undefined {
    for (const { topic, slots } of claim.quotas) {
      const size = this.routes.get(topic)?.batch?.size;
      if (!size) continue;
      const own = records.filter(
        (record) => record.topic === topic && record.format !== Format.turn,
      );
      if (own.length === slots && slots > size) this.backlogs.add(topic);
      else this.backlogs.delete(topic);
    }
  }

  around(run: Run, next: () => Promise<unknown>): Promise<unknown> {
    const { delivery, route } = run;
    if (!route.batch) return next();
    const joined = this.joining.get(delivery);
    if (joined) return joined.join(run);

    const batch = new Batch(this.enclose);
    const own = batch.join(run);
    // In a key's batch, none may pass one that has stayed behind.
    let isCut = false;
    for (const other of this.leave(delivery)) {
      this.joining.set(other, batch);
      if (isCut) this.engine.settle(other, GIVE_BACK);
      else isCut = !this.engine.runBeside(other, route) && other.record.key !== undefined;
    }
    return own;
  }

  /** If the first goes back with no run, so do the others. */
  ended(delivery: Delivery): void {
    for (const other of this.leave(delivery)) this.engine.settle(other, GIVE_BACK);
  }

  private leave(first: Delivery): Delivery[] {
    const others = this.company.get(first) ?? [];
    this.company.delete(first);
    return others;
  }

  private async look(
    quota: Quota,
    slots: number,
    batch: BatchRoute,
    dueBy: number,
  ): Promise<number> {
    const { topic } = quota;
    const storage = extensionOf(this.requests.storage, '@OnDeferredBatch');
    const peek = (formats: readonly number[], limit: number) =>
      this.requests.send((_, deadline) => storage.peek({ topic, formats, limit }, deadline));
    const [first, [arrival]] = await Promise.all([
      peek(CLAIMED, slots * batch.size),
      peek([Format.arrived], 1),
    ]);
    const { count, unripe, lookAt } = gather(first, slots, batch, dueBy);
    const arrivesAt = arrival?.visibleAt ?? Infinity;
    // Only a claim meets an arrival.
    quota.slots = Math.max(count, arrivesAt <= dueBy ? 1 : 0);
    if (quota.slots > 0) this.unripe.push(...unripe);
    if (unripe.length > 0 && batch.wait > LONG_WAIT)
      await this.announce(topic, ripeAt(unripe, batch.wait));
    return Math.min(lookAt, arrivesAt);
  }

  private async announce(topic: string, until: number): Promise<void> {
    if (this.announced.get(topic) === until) return;
    this.announced.set(topic, until);
    const id = gatheringIdOf(topic);
    await this.requests
      .send(async (storage, deadline) => {
        const seen = await storage.get(id, deadline);
        if (seen?.dueAt !== until)
          await storage.swap!(id, seen?.version ?? null, cell(id, {}, until), deadline);
      })
      .catch((error) => this.requests.vitals.report('note that a batch waits', error));
  }
}

/** A claim that stopped at its bytes would stop there again, however long the batch waited. */
function isCutShort(batch: Delivery[]): boolean {
  return batch.reduce((sum, { size }) => sum + size, 0) >= LEAST_BYTES_OF_CUT;
}
