import { sizeOf } from '../../core/message/bson.js';
import type { Taking } from '../extension.js';
import { Format, KEYED_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { Standing, type MessageRecord } from '../record.js';
import { leaseEndOf } from '../rules.js';
import { sift } from '../sift.js';
import type { Claim, RecordVersion } from '../storage.js';
import { Contention } from './contention.js';
import { damageOf, setAside } from './damage.js';
import { toNumber, toRecord, unchanged } from './document.js';
import { readDue } from './due.js';
import { isCutByMigration, isOutOfTime, isRefusal, writeConcernErrorOf } from './errors.js';
import { releasing, writeFenced } from './leases.js';
import { catchUp, writeWithLockTimeout } from './locks.js';
import type { MessageDocument, MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

/** For a claim whose deadline names none: a claim never waits long for a lock. */
const LOCK_WAIT = 2_000;
/** While the locked records of a batch are sought, each part waits this, and longer if it is large. */
const SIFT_WAIT = { base: 10, bytesPerMs: 10_000 };
/** A claim of this many goes as two writes at once. */
const SPLIT_FROM = 400;
const ONCE = { attempts: 1 };

/** Claims a batch in two requests: it reads what is due, then leases what is still so. */
export class Claimer {
  private readonly contention = new Contention();
  private readonly unconfirmed = new Set<{ ids: string[]; token: string; leaseEnd: number }>();

  claim(messages: Messages, claim: Claim): Promise<MessageRecord[]> {
    return this.leaseWhat(messages, claim, () => this.findDue(messages, claim));
  }

  take(messages: Messages, records: readonly RecordVersion[], claim: Taking) {
    const filter = { ...unchanged(records), visibleAt: { $lte: new Date(claim.now) } };
    return this.leaseWhat(messages, claim, () =>
      messages.find(filter, { batchSize: records.length + 1 }),
    );
  }

  private async leaseWhat(
    messages: Messages,
    claim: Taking,
    find: () => Promise<MessageDocument[]>,
  ): Promise<MessageRecord[]> {
    for (const old of this.unconfirmed) if (old.leaseEnd <= claim.now) this.unconfirmed.delete(old);
    await this.undoUnconfirmed(messages);
    const due = await soundOf(messages, onceEach(await find()), claim);
    if (due.length === 0) return [];

    try {
      const won = await this.lease(messages, due, claim).catch((error) => {
        if (isCutByMigration(error)) return readConfirmed(messages, due, claim);
        if (!isOutOfTime(error) && !(isRefusal(error) && claim.passOver)) throw error;
        return leaseAround(messages, due, claim, error);
      });
      return won.map(toRecord);
    } catch (error) {
      this.unconfirmed.add({ ids: idsOf(due), token: claim.token, leaseEnd: claim.leaseEnd });
      throw error;
    }
  }

  /** A claim that failed may have been applied. Its token tells what to give back. */
  async undoUnconfirmed(messages: Messages): Promise<void> {
    const update = releasing({ attempts: { $max: [0, { $add: ['$attempts', -1] }] } });
    for (const claim of this.unconfirmed) {
      const { ids, token } = claim;
      const write = { filter: { _id: { $in: ids }, token }, update };
      try {
        await writeFenced(messages, [write], ids.length);
      } catch (error) {
        // One that is locked is tried again later. One that is refused is left to its lease.
        if (isOutOfTime(error)) return catchUp(messages, ids);
        if (!isRefusal(error)) throw error;
      }
      this.unconfirmed.delete(claim);
    }
  }

  private async findDue(messages: Messages, claim: Claim): Promise<MessageDocument[]> {
    const skipFor = this.contention.draw();
    const due = await readDue(messages, claim, skipFor);
    if (due.length > 0 || claim.quotas.every(({ slots, ahead }) => !skipFor(slots + ahead))) {
      return due;
    }
    this.contention.narrow();
    return readDue(messages, claim, () => 0);
  }

  private async lease(messages: Messages, due: MessageDocument[], claim: Taking) {
    const lockWait = messages.deadline?.lockWait ?? LOCK_WAIT;
    const parts = due.length < SPLIT_FROM ? [due] : inChunks(due, Math.ceil(due.length / 2));
    const won = await mapInParallel(parts, async (part) => {
      const writes = leasing(part, claim);
      const { modifiedCount } = await writeWithLockTimeout(messages, writes, part.length, {
        lockWait,
      });
      if (modifiedCount === 0) return [];
      if (modifiedCount < part.length || !isUnchanging(part)) return readWon(messages, part, claim);
      return part.map((document) => Object.assign(document, leaseOf(document, claim), ONCE));
    }).then((each) => each.flat());
    this.contention.record(due.length, won.length);
    return won;
  }
}

/** Finishes a claim that a locked or refused record, or a slow majority, has cut short. */
async function leaseAround(
  messages: Messages,
  due: MessageDocument[],
  claim: Taking,
  cut: unknown,
) {
  if (!writeConcernErrorOf(cut)) {
    await catchUp(messages, idsOf(due));
    const faults = await sift(due, async (part) => {
      const bytes = part.reduce((sum, { message }) => sum + sizeOf(message), 0);
      const lockTimeout = {
        lockWait: SIFT_WAIT.base + bytes / SIFT_WAIT.bytesPerMs,
        durable: false,
      };
      return writeWithLockTimeout(messages, leasing(part, claim), part.length, lockTimeout).then(
        () => undefined,
        toFault,
      );
    });
    for (const [document, { refusal }] of faults) claim.passOver?.(toRecord(document), refusal);
  }
  return readConfirmed(messages, due, claim);
}

/** Only what a majority has counts: a failover may have undone the rest. */
async function readConfirmed(messages: Messages, due: MessageDocument[], claim: Taking) {
  await catchUp(messages, idsOf(due));
  return readWon(messages, due, claim, 'majority');
}

/** A read is no snapshot, so it can meet a document again that was moved meanwhile. */
function onceEach(found: MessageDocument[]): MessageDocument[] {
  return [...new Map(found.map((document) => [document._id, document])).values()];
}

/** Sets the damaged documents aside, and gives the others. */
async function soundOf(messages: Messages, due: MessageDocument[], claim: Taking) {
  const damaged = due.filter(damageOf);
  if (damaged.length === 0) return due;
  const faults = await sift(damaged, (part) =>
    setAside(messages, part).then(() => undefined, toFault),
  );
  for (const [document, { refusal }] of faults) claim.passOver?.(toRecord(document), refusal);
  return due.filter((document) => !damageOf(document));
}

export function toFault(error: unknown): { refusal?: unknown } | undefined {
  if (isCutByMigration(error)) return undefined;
  if (isRefusal(error)) return { refusal: error };
  if (isOutOfTime(error)) return {};
  throw error;
}

function leasing(due: MessageDocument[], claim: Taking): MessageWrite[] {
  const isTurn = ({ format }: MessageDocument) => toNumber(format) === Format.turn;
  return [due.filter(isTurn), due.filter((document) => !isTurn(document))]
    .filter((alike) => alike.length > 0)
    .map((alike) => {
      const filter = {
        _id: { $in: idsOf(alike) },
        version: { $in: alike.map((document) => document.version) },
        visibleAt: { $lte: new Date(claim.now) },
        attempts: isUnchanging(due) ? 0 : undefined,
      };
      const update = { $set: leaseOf(alike[0]!, claim), $inc: { attempts: 1 } };
      return { updateMany: { filter, update } };
    });
}

/** A one-off that was never tried changes only with its version, its journal, or as its terms are lifted. */
function isUnchanging(due: MessageDocument[]): boolean {
  return due.every(
    ({ attempts, schedule, terms, summary }) =>
      attempts === 0 && !schedule && !summary && !terms?.paused && !terms?.window,
  );
}

async function readWon(
  messages: Messages,
  due: MessageDocument[],
  claim: Taking,
  level: 'local' | 'majority' = 'local',
): Promise<MessageDocument[]> {
  const filter = { _id: { $in: idsOf(due) }, token: claim.token };
  const found = await messages.find(filter, { batchSize: due.length + 1, readConcern: { level } });
  const won = new Map(found.map((document) => [document._id, document]));
  // A schedule may have moved on before its lease, and once it is replaced nothing tells to where.
  const unknown = due.filter(
    ({ _id, schedule, version }) => schedule && (won.get(_id)?.version ?? version) !== version,
  );
  if (unknown.length > 0) {
    const write = {
      filter: { _id: { $in: idsOf(unknown) }, token: claim.token },
      update: releasing(),
    };
    await writeFenced(messages, [write], unknown.length);
    for (const { _id } of unknown) won.delete(_id);
  }
  // Any other that was replaced since keeps the lease, but must run as the version that was claimed.
  return due.flatMap((document) => {
    const current = won.get(document._id);
    if (!current || current.version === document.version) return current ?? [];
    return { ...document, ...leaseOf(document, claim), attempts: toNumber(document.attempts) + 1 };
  });
}

function leaseOf({ format }: MessageDocument, claim: Taking) {
  const leaseEnd = new Date(leaseEndOf(toNumber(format), claim));
  const lease = { token: claim.token, leaseEnd, visibleAt: leaseEnd };
  if (!KEYED_FORMATS.includes(toNumber(format))) return lease;
  return { ...lease, format: Format.lined, ...(!claim.behind && { standing: Standing.started }) };
}

function idsOf(documents: MessageDocument[]): string[] {
  return documents.map((document) => document._id);
}
