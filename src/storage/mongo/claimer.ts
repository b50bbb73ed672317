import { sizeOf } from '../../core/message/bson.js';
import type { Taking } from '../extension.js';
import { Format, KEYED_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { Standing, type MessageRecord } from '../record.js';
import { leaseEndOf } from '../rules.js';
import { sift } from '../sift.js';
import type { Claim, RecordVersion } from '../storage.js';
import { Contention } from './contention.js';
import { damageOf, makeDead } from './damage.js';
import { toNumber, toRecord, sameVersions } from './document.js';
import { readDue, type DueDocuments } from './due.js';
import { isInterruptedByMigration, isOutOfTime, isRefusal, writeConcernErrorOf } from './errors.js';
import { releaseUpdate, writeFenced } from './leases.js';
import { waitForMajority, writeWithLockTimeout } from './locks.js';
import type { MessageDocument, MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

/** The `lockWait` of a claim whose deadline has none. A claim must never wait long for a lock. */
const LOCK_WAIT = 2_000;
/**
 * The `lockWait` of each part while `sift` searches a batch for locked records: `base`
 * milliseconds, plus one for every `bytesPerMs` bytes of payload.
 */
const SIFT_WAIT = { base: 10, bytesPerMs: 10_000 };
/** A claim of at least this many records is split into two concurrent writes. */
const SPLIT_FROM = 400;
const FIRST_ATTEMPT = { attempts: 1 };

/**
 * Implements `claim` and `take`, each with two requests: it reads the due records, and then leases
 * those that are still due.
 */
export class Claimer {
  private readonly contention = new Contention();
  /** The claims that threw, and that the server may have applied nevertheless. */
  private readonly unconfirmed = new Set<{ ids: string[]; token: string; leaseEnd: number }>();

  async claim(messages: Messages, claim: Claim): Promise<MessageRecord[]> {
    let due: DueDocuments = { documents: [] };
    const leased = await this.findAndLease(messages, claim, async () => {
      due = await this.findDue(messages, claim);
      return due.documents;
    });
    // A record that was read but not leased may still be due, or be under another process's lease.
    if (leased.length === due.documents.length) {
      for (const [topic, at] of due.nextDueAt ?? []) claim.exhausted?.(topic, at);
    }
    return leased;
  }

  take(messages: Messages, records: readonly RecordVersion[], claim: Taking) {
    const filter = { ...sameVersions(records), visibleAt: { $lte: new Date(claim.now) } };
    return this.findAndLease(messages, claim, () =>
      messages.find(filter, { batchSize: records.length + 1 }),
    );
  }

  private async findAndLease(
    messages: Messages,
    claim: Taking,
    find: () => Promise<MessageDocument[]>,
  ): Promise<MessageRecord[]> {
    for (const failed of this.unconfirmed) {
      if (failed.leaseEnd <= claim.now) this.unconfirmed.delete(failed);
    }
    await this.undoUnconfirmed(messages);
    const due = await withoutDamaged(messages, withoutDuplicates(await find()), claim);
    if (due.length === 0) return [];

    try {
      const leased = await this.lease(messages, due, claim).catch((error) => {
        if (isInterruptedByMigration(error)) return readConfirmed(messages, due, claim);
        const canPassOver = isOutOfTime(error) || (isRefusal(error) && claim.passOver);
        if (!canPassOver) throw error;
        return leaseAroundFaults(messages, due, claim, error);
      });
      return leased.map(toRecord);
    } catch (error) {
      this.unconfirmed.add({ ids: idsOf(due), token: claim.token, leaseEnd: claim.leaseEnd });
      throw error;
    }
  }

  /** Gives back the records that failed claims may have leased, which it finds by their tokens. */
  async undoUnconfirmed(messages: Messages): Promise<void> {
    const update = releaseUpdate({ attempts: { $max: [0, { $add: ['$attempts', -1] }] } });
    for (const claim of this.unconfirmed) {
      const { ids, token } = claim;
      const write = { filter: { _id: { $in: ids }, token }, update };
      try {
        await writeFenced(messages, [write], ids.length);
      } catch (error) {
        // If a record is locked, the next call tries again. If the database refuses the write, the
        // records become due when their leases expire.
        if (isOutOfTime(error)) return waitForMajority(messages, ids);
        if (!isRefusal(error)) throw error;
      }
      this.unconfirmed.delete(claim);
    }
  }

  private async findDue(messages: Messages, claim: Claim): Promise<DueDocuments> {
    const skipFor = this.contention.pickSkip();
    const due = await readDue(messages, claim, skipFor);
    if (due.documents.length > 0) return due;
    const skippedNothing = claim.quotas.every(({ slots, ahead }) => !skipFor(slots + ahead));
    if (skippedNothing) return due;
    // The read may have skipped all the due records, so read again from the earliest.
    this.contention.narrow();
    return readDue(messages, claim, () => 0);
  }

  private async lease(messages: Messages, due: MessageDocument[], claim: Taking) {
    const lockWait = messages.deadline?.lockWait ?? LOCK_WAIT;
    const parts = due.length < SPLIT_FROM ? [due] : inChunks(due, Math.ceil(due.length / 2));
    const leased = await mapInParallel(parts, async (part) => {
      const writes = leaseWrites(part, claim);
      const { modifiedCount } = await writeWithLockTimeout(messages, writes, part.length, {
        lockWait,
      });
      if (modifiedCount === 0) return [];
      if (modifiedCount < part.length || !cannotHaveChanged(part)) {
        return readLeased(messages, part, claim);
      }
      return part.map((document) =>
        Object.assign(document, leaseFields(document, claim), FIRST_ATTEMPT),
      );
    }).then((each) => each.flat());
    this.contention.noteClaim(due.length, leased.length);
    return leased;
  }
}

/**
 * Finishes a claim whose write failed on a locked or refused record, or timed out while it waited
 * for a majority. It passes over the records at fault, and leases the others.
 */
async function leaseAroundFaults(
  messages: Messages,
  due: MessageDocument[],
  claim: Taking,
  error: unknown,
) {
  if (!writeConcernErrorOf(error)) {
    await waitForMajority(messages, idsOf(due));
    const faults = await sift(due, async (part) => {
      const bytes = part.reduce((sum, { message }) => sum + sizeOf(message), 0);
      const lockTimeout = {
        lockWait: SIFT_WAIT.base + bytes / SIFT_WAIT.bytesPerMs,
        durable: false,
      };
      return writeWithLockTimeout(
        messages,
        leaseWrites(part, claim),
        part.length,
        lockTimeout,
      ).then(() => undefined, toFault);
    });
    for (const [document, { refusal }] of faults) claim.passOver?.(toRecord(document), refusal);
  }
  return readConfirmed(messages, due, claim);
}

/** Returns the leases that a majority has. The others do not count, as a failover may undo them. */
async function readConfirmed(messages: Messages, due: MessageDocument[], claim: Taking) {
  await waitForMajority(messages, idsOf(due));
  return readLeased(messages, due, claim, 'majority');
}

/** A read is not a snapshot, so it can return a document twice if that moves in the index. */
function withoutDuplicates(found: MessageDocument[]): MessageDocument[] {
  return [...new Map(found.map((document) => [document._id, document])).values()];
}

/** Makes the damaged documents dead, and returns the others. */
async function withoutDamaged(messages: Messages, due: MessageDocument[], claim: Taking) {
  const damaged = due.filter(damageOf);
  if (damaged.length === 0) return due;
  const faults = await sift(damaged, (part) =>
    makeDead(messages, part).then(() => undefined, toFault),
  );
  for (const [document, { refusal }] of faults) claim.passOver?.(toRecord(document), refusal);
  return due.filter((document) => !damageOf(document));
}

/**
 * Converts the error of a write into a fault for `sift`: one with a `refusal` if the database
 * refused a record, and an empty one if a record is locked. A chunk migration is no record's fault.
 * Any other error is thrown again.
 */
export function toFault(error: unknown): { refusal?: unknown } | undefined {
  if (isInterruptedByMigration(error)) return undefined;
  if (isRefusal(error)) return { refusal: error };
  if (isOutOfTime(error)) return {};
  throw error;
}

/**
 * Returns one write for the turns and one for the other records, because the lease of a turn ends
 * at another time.
 */
function leaseWrites(due: MessageDocument[], claim: Taking): MessageWrite[] {
  const isTurn = ({ format }: MessageDocument) => toNumber(format) === Format.turn;
  return [due.filter(isTurn), due.filter((document) => !isTurn(document))]
    .filter((group) => group.length > 0)
    .map((group) => {
      const filter = {
        _id: { $in: idsOf(group) },
        version: { $in: group.map((document) => document.version) },
        visibleAt: { $lte: new Date(claim.now) },
        attempts: cannotHaveChanged(due) ? 0 : undefined,
        standing: claim.behind ? { $ne: Standing.aside } : undefined,
      };
      const update = { $set: leaseFields(group[0]!, claim), $inc: { attempts: 1 } };
      return { updateMany: { filter, update } };
    });
}

/**
 * Whether none of these documents can change between the read and the lease while it keeps its
 * version and has no attempts, so that the claim need not read them again. A one-off message that
 * was never tried changes only when it gets a new version, when its journal is amended, or when its
 * pause or window is lifted.
 */
function cannotHaveChanged(due: MessageDocument[]): boolean {
  return due.every(
    ({ attempts, schedule, terms, summary }) =>
      attempts === 0 && !schedule && !summary && !terms?.paused && !terms?.window,
  );
}

/** Reads which of the `due` documents this claim has leased, and returns them as it leased them. */
async function readLeased(
  messages: Messages,
  due: MessageDocument[],
  claim: Taking,
  level: 'local' | 'majority' = 'local',
): Promise<MessageDocument[]> {
  const filter = { _id: { $in: idsOf(due) }, token: claim.token };
  const found = await messages.find(filter, { batchSize: due.length + 1, readConcern: { level } });
  const leased = new Map(found.map((document) => [document._id, document]));
  // A schedule keeps its version when it advances, which it may have done between the read and the
  // lease. If it was then replaced, nothing shows which occurrence was leased, so its lease is
  // released.
  const replacedSchedules = due.filter(
    ({ _id, schedule, version }) => schedule && (leased.get(_id)?.version ?? version) !== version,
  );
  if (replacedSchedules.length > 0) {
    const write = {
      filter: { _id: { $in: idsOf(replacedSchedules) }, token: claim.token },
      update: releaseUpdate(),
    };
    await writeFenced(messages, [write], replacedSchedules.length);
    for (const { _id } of replacedSchedules) leased.delete(_id);
  }
  // Any other record that was replaced after the lease was written keeps that lease, but must run
  // as the version that was claimed.
  return due.flatMap((document) => {
    const current = leased.get(document._id);
    if (!current || current.version === document.version) return current ?? [];
    return {
      ...document,
      ...leaseFields(document, claim),
      attempts: toNumber(document.attempts) + 1,
    };
  });
}

/** Returns the fields that a lease sets on this document. */
function leaseFields({ format }: MessageDocument, claim: Taking) {
  const leaseEnd = new Date(leaseEndOf(toNumber(format), claim));
  const lease = { token: claim.token, leaseEnd, visibleAt: leaseEnd };
  if (!KEYED_FORMATS.includes(toNumber(format))) return lease;
  return { ...lease, format: Format.lined, ...(!claim.behind && { standing: Standing.started }) };
}

function idsOf(documents: MessageDocument[]): string[] {
  return documents.map((document) => document._id);
}
