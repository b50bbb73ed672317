// Finds the workers that are no longer live, and the leases that they still hold.
import type { Deadline } from '../../core/deadline.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { originOf } from '../../core/unique.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { Format } from '../../storage/formats.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { BriefRecord, MessageRecord } from '../../storage/record.js';
import type { Position } from '../../storage/storage.js';
import { isWorker, peekWorkers, workerIdOf, type Worker } from '../workers/worker-records.js';

/** A page of running messages has their payloads, so it is kept small. */
const PAGE = 200;
const MAX_TURNS = 10_000;

/** Workers by the id of their record, since two workers may have one name. */
export type GoneWorkers = ReadonlyMap<string, Worker>;

/** `ownOrigin` is that of this process, which is live even if its record is out of date. */
export async function readGoneWorkers(
  storage: StorageAdapter,
  ownOrigin: string,
  now: number,
  deadline: Deadline,
): Promise<GoneWorkers> {
  const outdated = (await peekWorkers(storage, deadline)).filter(
    ({ id, dueAt }) => dueAt <= now && id !== workerIdOf(ownOrigin),
  );
  const records = await mapInParallel(outdated, ({ id }) => storage.get(id, deadline));
  const gone = new Map<string, Worker>();
  for (const record of records) {
    // The worker may have written its record again since the first read.
    if (record && record.dueAt <= now && isWorker(record.payload)) {
      gone.set(record.id, record.payload);
    }
  }
  return gone;
}

/** Returns which of these workers made `token`, which is a lease's token or the id of a grant. */
export function makerOf(token: string | null, workers: GoneWorkers): Worker | undefined {
  return token === null ? undefined : workers.get(workerIdOf(originOf(String(token))));
}

/** Returns the running messages whose leases these workers hold. */
export async function findHeldMessages(
  storage: StorageAdapter,
  workers: GoneWorkers,
  now: number,
  deadline: Deadline,
): Promise<BriefRecord[]> {
  const held = new Map<string, BriefRecord>();
  let after: Position | undefined;
  let hasMore = workers.size > 0;
  while (hasMore) {
    const page = await storage.list({ state: 'running', after, limit: PAGE }, now, deadline);
    for (const record of page.filter(({ token }) => makerOf(token, workers))) {
      const brief = { ...record, payload: null, journal: undefined };
      held.set(record.id, brief);
    }
    deadline.progressed();
    after = page.at(-1);
    hasMore = page.length === PAGE;
  }
  return [...held.values()];
}

/** Returns the turns of a topic's keys whose leases these workers hold. */
export async function findHeldTurns(
  storage: StorageAdapter,
  workers: GoneWorkers,
  topic: string,
  now: number,
  deadline: Deadline,
): Promise<MessageRecord[]> {
  // A leased turn is visible at the end of its lease, so it sorts after all the due ones.
  const range = { topic, formats: [Format.turn], limit: MAX_TURNS, downFrom: NEVER - 1 };
  const leased = (await storage.peek(range, deadline)).filter(
    ({ leaseEnd }) => leaseEnd !== null && leaseEnd > now,
  );
  const ids = leased.map(({ id }) => id);
  const turns = ids.length > 0 ? await storage.getMany(ids, deadline) : [];
  return turns.filter(({ token }) => makerOf(token, workers));
}
