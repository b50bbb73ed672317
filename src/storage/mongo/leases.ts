import type { mongo } from 'mongoose';
import { groupBy } from '../../core/group.js';
import { markVersionOf } from '../marks.js';
import type { Lease, Settlement } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { progressUpdate, toDocument } from './document.js';
import { writeWithLockTimeout } from './locks.js';
import { marksUpdate, sameMarkKey } from './mark-update.js';
import type { MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

type LeaseState = Pick<MessageDocument, 'token' | 'version' | 'visibleAt'>;

/**
 * A write that applies only to records with a given lease token. A record must stop matching
 * `filter` once it is written. With no `update`, the record is deleted.
 */
interface FencedWrite {
  filter: MessageFilter;
  update?: mongo.UpdateManyModel<MessageDocument>['update'];
}

/** Sends these writes with a lock timeout, and repeats them if a sharded cluster misses any. */
export function writeFenced(messages: Messages, fenced: FencedWrite[], records: number) {
  const writes = fenced.map(({ filter, update }) =>
    update ? { updateMany: { filter, update } } : { deleteMany: { filter } },
  );
  const unwritten = fenced.map(({ filter }) => filter);
  return repeatUntilNoneMissed(messages, unwritten, () =>
    writeWithLockTimeout(messages, writes, records),
  );
}

export async function renewLeases(messages: Messages, leases: readonly Lease[], until: number) {
  if (leases.length === 0) return [];
  const leaseEnd = new Date(until);
  const update = { $max: { leaseEnd, visibleAt: leaseEnd } };
  // On a sharded cluster, a renewed record must stop matching. Otherwise it could be counted twice,
  // on two shards, and hide that another record was missed.
  const notYetRenewed = messages.connection.sharded
    ? { leaseEnd: { $not: { $gte: leaseEnd } } }
    : {};
  const writes = byToken(leases).map((group) => ({
    filter: { ...fence(group), ...notYetRenewed },
    update,
  }));
  const { matchedCount } = await writeFenced(messages, writes, leases.length);
  return matchedCount === leases.length ? leases.map(() => true) : heldLeases(messages, leases);
}

export async function heldLeases(messages: Messages, leases: readonly Lease[]) {
  const states = await readLeaseStates(messages, leases);
  return leases.map(({ id, token }) => states.get(id)?.token === token);
}

/** Whether every lease is still held, and its record still has the version that was claimed. */
export async function areCurrent(messages: Messages, leases: readonly Lease[]) {
  const states = await readLeaseStates(messages, leases);
  return leases.every(({ id, token, version }) => {
    const state = states.get(id);
    return state?.token === token && state.version === version;
  });
}

export async function settleLeases(
  messages: Messages,
  settlements: readonly Settlement[],
): Promise<boolean[]> {
  if (settlements.length === 0) return [];
  await insertDeadOccurrences(messages, settlements);

  // The settlements of one claim are mostly identical, and one statement for many records is far
  // cheaper than a statement for each.
  const identical = groupBy(settlements, sameWriteKey);
  const result = await writeFenced(
    messages,
    [...identical.values()].map(writeFor),
    settlements.length,
  );
  if (result.deletedCount + result.matchedCount === settlements.length) {
    return settlements.map(() => true);
  }

  // Some writes matched nothing. A record that still has its token was replaced while it ran.
  const states = await readLeaseStates(messages, settlements);
  const replaced = new Set(
    settlements.filter(
      ({ id, token, sameVersion }) => !sameVersion && states.get(id)?.token === token,
    ),
  );
  await release(messages, [...replaced]);
  // Trust the write's counts where they suffice. The read is weaker evidence, because a record may
  // have been claimed or stored again between the write and the read.
  const others = settlements.filter((settlement) => !replaced.has(settlement));
  const kept = others.filter(({ progress }) => progress).length;
  const allKept = result.matchedCount === kept;
  const allDeleted = result.deletedCount === others.length - kept;
  return settlements.map((settlement) => {
    if (replaced.has(settlement)) return true;
    const { id, progress } = settlement;
    if (progress ? allKept : allDeleted) return true;
    const state = states.get(id);
    if (!progress) return result.deletedCount > 0 && !state;
    const version = markVersionOf(settlement);
    const moved = state?.version === version && Number(state.visibleAt) === progress.visibleAt;
    return result.matchedCount > 0 && moved;
  });
}

/** Returns a value that two settlements share only if one statement can write them both. */
function sameWriteKey(settlement: Settlement): unknown {
  const { token, progress, givesBack, leavesMark, markPayload } = settlement;
  if (!progress) return token;
  if (markPayload) return sameMarkKey(settlement);
  return `${token} ${leavesMark} ${JSON.stringify(givesBack ? progress.attempts : progress)}`;
}

function writeFor(identical: Settlement[]): FencedWrite {
  // A version is never used twice, so no record can match with the version of another.
  const filter = { ...fence(identical), version: { $in: identical.map(({ version }) => version) } };
  const { progress, givesBack, leavesMark, markPayload } = identical[0]!;
  if (progress && givesBack) {
    return { filter, update: releaseUpdate({ attempts: progress.attempts }) };
  }
  if (!progress) return { filter };
  if (leavesMark && markPayload) return { filter, update: marksUpdate(identical) };
  return { filter, update: progressUpdate(progress, leavesMark ? { message: {} } : undefined) };
}

/** Returns the update that ends a lease, and makes the record visible at its `dueAt`. */
export function releaseUpdate(more: object = {}) {
  return [{ $set: { visibleAt: '$dueAt', ...more } }, { $unset: ['token', 'leaseEnd'] }];
}

/**
 * Ends the leases of records that were replaced while they ran, so that each new version is
 * delivered at its own `dueAt`.
 */
async function release(messages: Messages, leases: Lease[]): Promise<void> {
  if (leases.length === 0) return;
  const update = releaseUpdate();
  const writes = byToken(leases).map((group) => ({ filter: fence(group), update }));
  await writeFenced(messages, writes, leases.length);
}

/**
 * Inserts the dead occurrences of schedules. This precedes the settlements, so that a crash in
 * between repeats the work and does not lose an occurrence.
 */
async function insertDeadOccurrences(
  messages: Messages,
  settlements: readonly Settlement[],
): Promise<void> {
  const dead = settlements.filter((settlement) => settlement.deadOccurrence);
  const states = await readLeaseStates(messages, dead);
  const writes = dead.flatMap(({ id, token, version, deadOccurrence }): MessageWrite[] => {
    const state = states.get(id);
    if (state?.token !== token || state.version !== version) return [];
    const { _id, ...fields } = toDocument(deadOccurrence!);
    return [{ updateOne: { filter: { _id }, update: { $setOnInsert: fields }, upsert: true } }];
  });
  if (writes.length > 0) await writeWithLockTimeout(messages, writes, writes.length);
}

async function readLeaseStates(messages: Messages, leases: readonly Lease[]) {
  if (leases.length === 0) return new Map<string, LeaseState>();
  const states = await messages.find(
    { _id: { $in: leases.map(({ id }) => id) } },
    { projection: { token: 1, version: 1, visibleAt: 1 }, batchSize: leases.length + 1 },
  );
  return new Map<string, LeaseState>(states.map((state) => [state._id, state]));
}

/** Returns a filter for the records that still have their token, which all `leases` must share. */
function fence(leases: Lease[]) {
  return { _id: { $in: leases.map(({ id }) => id) }, token: leases[0]!.token };
}

function byToken(leases: readonly Lease[]): Lease[][] {
  return [...groupBy(leases, ({ token }) => token).values()];
}
