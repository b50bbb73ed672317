import { atMost, type Deadline } from '../../core/deadline.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import type { PeriodicTask } from '../periodic-task.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import {
  peekWorkers,
  readWorkers,
  toWorkerRecord,
  workerIdOf,
  type Worker,
} from './worker-records.js';

/**
 * The least time between two writes of the worker's record, by what has changed since the last:
 * nothing, the number of running handlers, or the topics.
 */
const WRITE_EVERY = { same: 20_000, running: 5_000, topics: 0 };
/**
 * How long the record of a killed worker is kept. It is still needed to name the holder of that
 * worker's leases.
 */
const SWEEP_AFTER = 3_600_000;
/** The longest that a boot or a shutdown waits for the worker's record to be written. */
const MAX_WAIT = 1_000;

export type WorkerStatus = Omit<Worker, 'startedAt' | 'seenAt'>;

/**
 * Keeps this process's worker record up to date for as long as the process delivers, and deletes
 * the old records of other workers.
 */
export class Heartbeat implements PeriodicTask {
  readonly every = 0;
  /**
   * When a write last failed, by `Clock.elapsed`. The writes of other workers may have failed then
   * too, so their records may be out of date.
   */
  failedAt = -Infinity;
  private startedAt?: Date;
  private lastSent?: { status: WorkerStatus; at: number };
  private version: string | null = null;
  private sweptAt = -Infinity;
  private writing: Promise<void> = Promise.resolve();

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly origin: string,
    private readonly readStatus: () => WorkerStatus,
  ) {}

  get hasJoined(): boolean {
    return this.startedAt !== undefined;
  }

  join(): Promise<void> {
    this.startedAt ??= new Date(this.requests.clock.now());
    return atMost(MAX_WAIT, this.run());
  }

  leave(): Promise<void> {
    if (!this.startedAt) return atMost(MAX_WAIT, this.writing);
    this.startedAt = undefined;
    this.lastSent = undefined;
    return atMost(
      MAX_WAIT,
      this.write(() => null),
    );
  }

  /** Writes this process's record, if a write is due. It never rejects. */
  run(): Promise<void> {
    if (!this.startedAt) return this.writing;
    const status = this.readStatus();
    const at = this.requests.clock.elapsed();
    const { lastSent } = this;
    if (lastSent && at - lastSent.at < WRITE_EVERY[changeBetween(lastSent.status, status)]) {
      return this.writing;
    }
    this.lastSent = { status, at };
    return this.write(() => this.describe() ?? null);
  }

  /** Returns the live workers, sorted by name. */
  async list(): Promise<Worker[]> {
    await this.callLimiter.extend('`workers()`');
    const workers = await this.callLimiter.use(
      'read',
      'list the workers',
      (storage, now, deadline) => readWorkers(storage, now, deadline),
    );
    const own = this.describe();
    if (own) workers.set(workerIdOf(this.origin), own);
    else workers.delete(workerIdOf(this.origin));
    return [...workers.values()].sort(
      (a, b) => a.name.localeCompare(b.name) || +a.startedAt - +b.startedAt,
    );
  }

  private describe(): Worker | undefined {
    const { startedAt } = this;
    return (
      startedAt && { ...this.readStatus(), startedAt, seenAt: new Date(this.requests.clock.now()) }
    );
  }

  private write(describe: () => Worker | null): Promise<void> {
    const { requests } = this;
    const { storage, clock } = requests;
    if (!storage.supports.extension) return this.writing;
    this.writing = this.writing
      .then(() => requests.send((_, deadline) => this.swap(storage, describe(), deadline)))
      // The error is not reported here. The requests that store and deliver report an outage.
      .catch(() => {
        this.failedAt = clock.elapsed();
      });
    return this.writing;
  }

  private async swap(storage: StorageAdapter, worker: Worker | null, deadline: Deadline) {
    const { clock } = this.requests;
    const id = workerIdOf(this.origin);
    const record = worker && toWorkerRecord(this.origin, worker);
    if (!(await storage.swap(id, this.version, record, deadline))) {
      // The stored version is not the expected one, because the response to an earlier write was
      // lost or the store was dropped. Read the version, and write again.
      await storage.swap(id, (await storage.get(id, deadline))?.version ?? null, record, deadline);
    }
    const isFirst = this.version === null;
    this.version = record?.version ?? null;
    if (isFirst || !record || clock.elapsed() - this.sweptAt < SWEEP_AFTER) return;
    this.sweptAt = clock.elapsed();
    for (const { id, version, dueAt } of await peekWorkers(storage, deadline)) {
      if (dueAt < clock.now() - SWEEP_AFTER) await storage.swap(id, version, null, deadline);
    }
  }
}

function changeBetween(old: WorkerStatus, current: WorkerStatus): keyof typeof WRITE_EVERY {
  const hasSameTopics =
    old.topics.length === current.topics.length &&
    old.topics.every((topic, index) => topic === current.topics[index]);
  if (!hasSameTopics) return 'topics';
  return old.running === current.running ? 'same' : 'running';
}
