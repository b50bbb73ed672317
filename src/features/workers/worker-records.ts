// The internal record that each worker keeps about itself, and the queries that read them.
import { types } from 'node:util';
import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import { originOf } from '../../core/unique.js';
import type { Holder } from '../../producer/views.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { type Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { cell, ownId } from '../../storage/own-record.js';
import { mapInParallel } from '../../storage/parallel.js';
import { stateOf, type MessageRecord } from '../../storage/record.js';

/** A worker that has not updated its record for this long is considered dead. */
export const LIVE_FOR = 50_000;
const MAX_WORKERS = 10_000;

/** A live process that delivers messages, as `workers()` returns it. */
export interface Worker {
  name: string;
  release: string | null;
  startedAt: Date;
  /** When the worker last updated its record. The other fields are as of that time. */
  seenAt: Date;
  /** The topics that the worker handles, or `['*']` if it handles all of them. */
  topics: string[];
  /** The topics whose schedules it declares. */
  schedules: string[];
  /** Present only if it has subscribers: the topics in which they get their copies. */
  subscriptions?: string[];
  /** How many of its handlers are running. */
  running: number;
}

export function workerIdOf(origin: string): string {
  return ownId('worker', origin);
}

export function toWorkerRecord(origin: string, worker: Worker): MessageRecord {
  const until = worker.seenAt.getTime() + LIVE_FOR;
  return { ...cell(workerIdOf(origin), { ...worker }, until), format: Format.worker };
}

/**
 * Returns the outlines of all worker records, including those of dead workers that are not yet
 * deleted. A record's `dueAt` is the time at which its worker stops counting as live.
 */
export function peekWorkers(storage: StorageAdapter, deadline: Deadline): Promise<Outline[]> {
  return storage.peek({ topic: '', formats: [Format.worker], limit: MAX_WORKERS }, deadline);
}

/** Returns the live workers, by the id of their record. */
export async function readWorkers(
  storage: StorageAdapter,
  now: number,
  deadline: Deadline,
): Promise<Map<string, Worker>> {
  const live = (await peekWorkers(storage, deadline)).filter(({ dueAt }) => dueAt > now);
  const records = await mapInParallel(live, ({ id }) => storage.get(id, deadline));
  return new Map(
    records.flatMap((record) =>
      isWorker(record?.payload) ? [[record.id, record.payload as unknown as Worker]] : [],
    ),
  );
}

/**
 * Returns the worker that runs each running record, by record id. A lease's token
 * begins with the origin of the process that made it, which identifies that worker's record.
 */
export async function holdersOf(
  storage: StorageAdapter,
  records: MessageRecord[],
  now: number,
  deadline: Deadline,
): Promise<Map<string, Holder>> {
  const running = records.filter((record) => stateOf(record, now) === 'running');
  const byOrigin = storage.supports.extension
    ? groupBy(running, ({ token }) => originOf(String(token)))
    : [];
  const holders = new Map<string, Holder>();
  await mapInParallel([...byOrigin], async ([origin, leased]) => {
    const record = await storage.get(workerIdOf(origin), deadline);
    if (!isWorker(record?.payload)) return;
    const { name, release } = record.payload;
    for (const { id } of leased) holders.set(id, { name, release, isGone: record.dueAt <= now });
  });
  return holders;
}

export function isWorker(payload: unknown): payload is Worker {
  const { name, startedAt, seenAt, topics, schedules } = Object(payload) as Partial<Worker>;
  return (
    typeof name === 'string' &&
    [startedAt, seenAt].every(types.isDate) &&
    [topics, schedules].every(Array.isArray)
  );
}
