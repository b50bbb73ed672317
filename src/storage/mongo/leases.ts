import type { mongo } from 'mongoose';
import { groupBy } from '../../core/group.js';
import type { Lease, Settlement } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { progressUpdate, toDocument } from './document.js';
import { writeWithLockTimeout } from './locks.js';
import type { MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

type Holder = Pick<MessageDocument, 'token' | 'version' | 'visibleAt'>;

/** A record no longer matches `filter` once it is written. With no `update` it is deleted. */
interface FencedWrite {
  filter: MessageFilter;
  update?: mongo.UpdateManyModel<MessageDocument>['update'];
}

export function writeFenced(messages: Messages, fenced: FencedWrite[], records: number) {
  const writes = fenced.map(({ filter, update }) =>
    update ? { updateMany: { filter, update } } : { deleteMany: { filter } },
  );
  const owed = fenced.map(({ filter }) => filter);
  return repeatUntilNoneMissed(messages, owed, () =>
    writeWithLockTimeout(messages, writes, records),
  );
}

export async function renewLeases(messages: Messages, leases: readonly Lease[], until: number) {
  if (leases.length === 0) return [];
  const leaseEnd = new Date(until);
  const update = { $max: { leaseEnd, visibleAt: leaseEnd } };
  // So that none is counted twice, on two shards, in place of one that was missed.
  const once = messages.connection.routed ? { leaseEnd: { $not: { $gte: leaseEnd } } } : {};
  const writes = byToken(leases).map((group) => ({ filter: { ...fence(group), ...once }, update }));
  const { matchedCount } = await writeFenced(messages, writes, leases.length);
  return matchedCount === leases.length ? leases.map(() => true) : heldLeases(messages, leases);
}

export async function heldLeases(messages: Messages, leases: readonly Lease[]) {
  const holders = await readHolders(messages, leases);
  return leases.map(({ id, token }) => holders.get(id)?.token === token);
}

/** Whether each lease is held, and on the version that it claimed. */
export async function areCurrent(messages: Messages, leases: readonly Lease[]) {
  const holders = await readHolders(messages, leases);
  return leases.every(({ id, token, version }) => {
    const holder = holders.get(id);
    return holder?.token === token && holder.version === version;
  });
}

export async function settleLeases(
  messages: Messages,
  settlements: readonly Settlement[],
): Promise<boolean[]> {
  if (settlements.length === 0) return [];
  await insertDeadOccurrences(messages, settlements);

  // Acks of one claim mostly end alike, and one statement for many is far cheaper than one each.
  const alike = groupBy(settlements, ({ token, progress, givesBack, leavesMark }) =>
    progress
      ? `${token} ${leavesMark} ${JSON.stringify(givesBack ? progress.attempts : progress)}`
      : token,
  );
  const result = await writeFenced(messages, [...alike.values()].map(writeFor), settlements.length);
  if (result.deletedCount + result.matchedCount === settlements.length) {
    return settlements.map(() => true);
  }

  const holders = await readHolders(messages, settlements);
  const replaced = new Set(
    settlements.filter(
      ({ id, token, sameVersion }) => !sameVersion && holders.get(id)?.token === token,
    ),
  );
  await release(messages, [...replaced]);
  // The read is the weaker proof, as a record may have been claimed or stored again before it.
  const others = settlements.filter((settlement) => !replaced.has(settlement));
  const kept = others.filter(({ progress }) => progress).length;
  const [allKept, allDeleted] = [
    result.matchedCount === kept,
    result.deletedCount === others.length - kept,
  ];
  return settlements.map((settlement) => {
    if (replaced.has(settlement)) return true;
    const { id, version, progress } = settlement;
    if (progress ? allKept : allDeleted) return true;
    const holder = holders.get(id);
    if (!progress) return result.deletedCount > 0 && !holder;
    const moved = holder?.version === version && Number(holder.visibleAt) === progress.visibleAt;
    return result.matchedCount > 0 && moved;
  });
}

function writeFor(alike: Settlement[]): FencedWrite {
  // A version is never used twice, so no record can match on that of another.
  const filter = { ...fence(alike), version: { $in: alike.map(({ version }) => version) } };
  const { progress, givesBack, leavesMark } = alike[0]!;
  if (progress && givesBack) return { filter, update: releasing({ attempts: progress.attempts }) };
  return { filter, update: progress ? progressUpdate(progress, leavesMark) : undefined };
}

/** Ends a lease, and makes the record visible at its own time. */
export function releasing(more: object = {}) {
  return [{ $set: { visibleAt: '$dueAt', ...more } }, { $unset: ['token', 'leaseEnd'] }];
}

/** Lets the version that replaced a running one come at its own time. */
async function release(messages: Messages, leases: Lease[]): Promise<void> {
  if (leases.length === 0) return;
  const update = releasing();
  const writes = byToken(leases).map((group) => ({ filter: fence(group), update }));
  await writeFenced(messages, writes, leases.length);
}

/** First, so that a crash in between repeats the step rather than losing the occurrence. */
async function insertDeadOccurrences(
  messages: Messages,
  settlements: readonly Settlement[],
): Promise<void> {
  const dead = settlements.filter((settlement) => settlement.deadOccurrence);
  const holders = await readHolders(messages, dead);
  const writes = dead.flatMap(({ id, token, version, deadOccurrence }): MessageWrite[] => {
    const holder = holders.get(id);
    if (holder?.token !== token || holder.version !== version) return [];
    const { _id, ...fields } = toDocument(deadOccurrence!);
    return [{ updateOne: { filter: { _id }, update: { $setOnInsert: fields }, upsert: true } }];
  });
  if (writes.length > 0) await writeWithLockTimeout(messages, writes, writes.length);
}

async function readHolders(messages: Messages, leases: readonly Lease[]) {
  if (leases.length === 0) return new Map<string, Holder>();
  const holders = await messages.find(
    { _id: { $in: leases.map(({ id }) => id) } },
    { projection: { token: 1, version: 1, visibleAt: 1 }, batchSize: leases.length + 1 },
  );
  return new Map<string, Holder>(holders.map((holder) => [holder._id, holder]));
}

/** Matches those of these records that are still under their one token. */
function fence(leases: Lease[]) {
  return { _id: { $in: leases.map(({ id }) => id) }, token: leases[0]!.token };
}

function byToken(leases: readonly Lease[]): Lease[][] {
  return [...groupBy(leases, ({ token }) => token).values()];
}
