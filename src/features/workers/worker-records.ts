// The records that workers leave of themselves, and what is read from them.
import { types } from 'node:util';
import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import { originOf } from '../../core/unique.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { type Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { cell, ownId } from '../../storage/own-record.js';
import { mapInParallel } from '../../storage/parallel.js';
import { stateOf, type MessageRecord } from '../../storage/record.js';

/** A worker that has not been seen for this long is taken for dead. */
export const LIVE_FOR = 50_000;
const MAX_WORKERS = 10_000;

/** A live process that delivers. */
export interface Worker {
  name: string;
  release: string | null;
  startedAt: Date;
  /** When it last told of itself. The rest is as of then. */
  seenAt: Date;
  /** `['*']` if it takes them all. */
  topics: string[];
  /** The topics whose schedules it declares. */
  schedules: string[];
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

/** Of the dead too, until they are swept. Each one's `dueAt` is when it stops being live. */
export function peekWorkers(storage: StorageAdapter, deadline: Deadline): Promise<Outline[]> {
  return storage.peek({ topic: '', formats: [Format.worker], limit: MAX_WORKERS }, deadline);
}

/** By id. */
export async function readWorkers(
  storage: StorageAdapter,
  now: number,
  deadline: Deadline,
): Promise<Map<string, Worker>> {
  const live = (await peekWorkers(storage, deadline)).filter(({ dueAt }) => dueAt > now);
  const records = await mapInParallel(live, ({ id }) => storage.get(id, deadline));
  return new Map(
    records.flatMap((record) =>
      isSound(record?.payload) ? [[record.id, record.payload as unknown as Worker]] : [],
    ),
  );
}

/** By id, the name of the worker of each record that is running. A token tells who made it. */
export async function holdersOf(
  storage: StorageAdapter,
  records: MessageRecord[],
  now: number,
  deadline: Deadline,
): Promise<Map<string, string>> {
  const running = records.filter((record) => stateOf(record, now) === 'running');
  const held = storage.supports.extension
    ? groupBy(running, ({ token }) => originOf(String(token)))
    : [];
  const holders = new Map<string, string>();
  await mapInParallel([...held], async ([origin, own]) => {
    const worker = (await storage.get(workerIdOf(origin), deadline))?.payload;
    if (isSound(worker)) for (const { id } of own) holders.set(id, worker.name);
  });
  return holders;
}

function isSound(payload: unknown): payload is Worker {
  const { name, startedAt, seenAt, topics, schedules } = Object(payload) as Partial<Worker>;
  return (
    typeof name === 'string' &&
    [startedAt, seenAt].every(types.isDate) &&
    [topics, schedules].every(Array.isArray)
  );
}
