import type { mongo } from 'mongoose';
import { FORMAT, type MessageRecord } from '../record.js';
import { withinQuota } from '../rules.js';
import type { Claim } from '../storage.js';
import { Contention } from './contention.js';
import { setAsideDamaged } from './damage.js';
import { toNumber, toRecord } from './document.js';
import { inHalves } from './parallel.js';
import {
  isPauseMarker,
  PAUSE_MARKER,
  type MessageDocument,
  type Messages,
} from './message.schema.js';

/** A write waits for any open transaction that wrote one of its records. A claim gives up. */
const LOCK_WAIT = 2_000;
const AVOID_LOCKED_FOR = 5_000;
const MAX_TIME_EXPIRED = 50;
const SPLIT_FROM = 400;

/** Claims a batch in two requests: it reads what is due, then leases what is still so. */
export class Claimer {
  private readonly contention = new Contention();
  private readonly unconfirmed = new Set<{ ids: string[]; token: string }>();
  private readonly locked = new Map<string, number>();

  constructor(private readonly messages: Messages) {}

  async claim(claim: Claim): Promise<MessageRecord[]> {
    await this.undoUnconfirmed();
    const due = await setAsideDamaged(this.messages, await this.findDue(claim));
    if (due.length === 0) return [];

    const ids = due.map((document) => document._id);
    try {
      const won = await inHalves(due, SPLIT_FROM, (part) => this.lease(part, claim));
      this.contention.record(due.length, won.length);
      return won.map(toRecord);
    } catch (error) {
      this.unconfirmed.add({ ids, token: claim.token });
      if ((error as { code?: unknown }).code !== MAX_TIME_EXPIRED) throw error;
      await this.avoidLocked(ids, claim);
      await this.undoUnconfirmed();
      return [];
    }
  }

  /** A claim that failed may have been applied. Its token tells what to give back. */
  async undoUnconfirmed(): Promise<void> {
    for (const claim of this.unconfirmed) {
      await this.messages.updateMany({ _id: { $in: claim.ids }, token: claim.token }, [
        { $set: { visibleAt: '$dueAt', attempts: { $max: [0, { $add: ['$attempts', -1] }] } } },
        { $unset: ['token', 'leaseEnd'] },
      ]);
      this.unconfirmed.delete(claim);
    }
  }

  private async findDue(claim: Claim): Promise<MessageDocument[]> {
    const skipFor = this.contention.draw();
    const due = await this.read(claim, skipFor);
    if (due.length > 0 || claim.quotas.every(({ slots, ahead }) => !skipFor(slots + ahead))) {
      return due;
    }
    this.contention.narrow();
    return this.read(claim, () => 0);
  }

  /** One range scan for each topic: with `$in` on topics, the planner may sort in memory. */
  private async read({ quotas, now }: Claim, skipFor: (size: number) => number) {
    for (const [id, until] of this.locked) if (until <= now) this.locked.delete(id);
    const due = {
      visibleAt: { $lte: new Date(now) },
      _id: this.locked.size > 0 ? { $nin: [...this.locked.keys()] } : undefined,
    };

    let batchSize = 1;
    const [first, ...others] = quotas.flatMap(({ topic, slots, ahead }): mongo.Document[][] => {
      const size = slots + ahead;
      if (size === 0) return [];
      batchSize += size + 1;
      const scan = [
        { $match: { format: FORMAT, topic, ...due } },
        { $sort: { visibleAt: 1, _id: 1 } },
      ];
      const skip = skipFor(size);
      if (skip === 0) return [[...scan, { $limit: size }]];
      const marker = [...scan, { $limit: 1 }, { $match: { visibleAt: PAUSE_MARKER.visibleAt } }];
      return [marker, [...scan, { $skip: skip }, { $limit: size }]];
    });
    if (!first) return [];

    const coll = this.messages.collectionName;
    const stages = [...first, ...others.map((pipeline) => ({ $unionWith: { coll, pipeline } }))];
    const found = await firstBatch(this.messages.aggregate<MessageDocument>(stages, { batchSize }));
    return quotas.flatMap((quota) => {
      const own = found.filter((document) => document.topic === quota.topic);
      return own[0] && isPauseMarker(own[0]) ? [] : withinQuota(own, quota);
    });
  }

  private async lease(due: MessageDocument[], claim: Claim): Promise<MessageDocument[]> {
    const { token } = claim;
    const ids = due.map((document) => document._id);
    const leaseEnd = new Date(claim.leaseEnd);
    // A one-off that was never tried cannot change without its version: what was read still holds.
    const unchanging = due.every((document) => document.attempts === 0 && !document.schedule);
    const { modifiedCount } = await this.messages.updateMany(
      {
        _id: { $in: ids },
        version: { $in: due.map((document) => document.version) },
        visibleAt: { $lte: new Date(claim.now) },
        attempts: unchanging ? 0 : undefined,
      },
      { $set: { token, leaseEnd, visibleAt: leaseEnd }, $inc: { attempts: 1 } },
      { maxTimeMS: LOCK_WAIT },
    );

    if (modifiedCount === 0) return [];
    if (unchanging && modifiedCount === due.length) {
      const lease = { token, leaseEnd, visibleAt: leaseEnd, attempts: 1 };
      return due.map((document) => Object.assign(document, lease));
    }
    const won = await this.won(ids, token);
    // One that was replaced since keeps the lease, but must run as the version that was claimed.
    return due.flatMap((document) => {
      const current = won.get(document._id);
      if (!current || current.version === document.version) return current ?? [];
      const attempts = toNumber(document.attempts) + 1;
      return { ...document, token, leaseEnd, visibleAt: leaseEnd, attempts };
    });
  }

  private async won(ids: string[], token: string): Promise<Map<string, MessageDocument>> {
    const cursor = this.messages.find({ _id: { $in: ids }, token }, { batchSize: ids.length + 1 });
    return new Map((await cursor.toArray()).map((document) => [document._id, document]));
  }

  /** An update goes in order of id, so it stopped at the first record that is still due. */
  private async avoidLocked(ids: string[], { now }: Claim): Promise<void> {
    const stillDue = { _id: { $in: ids }, visibleAt: { $lte: new Date(now) } };
    const locked = await this.messages.findOne(stillDue, { sort: { _id: 1 } });
    if (locked) this.locked.set(locked._id, now + LOCK_WAIT + AVOID_LOCKED_FOR);
  }
}

/** The server ends a batch at 16 MiB, which is enough of large messages for one claim. */
async function firstBatch<T>(cursor: mongo.AbstractCursor<T>): Promise<T[]> {
  try {
    return (await cursor.hasNext()) ? cursor.readBufferedDocuments() : [];
  } finally {
    await cursor.close();
  }
}
