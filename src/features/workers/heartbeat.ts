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

/** How often a worker tells of itself: with no news, with another number running, and with other news. */
const TELL_EVERY = { same: 20_000, running: 5_000, news: 0 };
/** The record of one that was killed names the holder of its leases, so it stays for a while. */
const SWEEP_AFTER = 3_600_000;
/** Neither a boot nor a shutdown is held up for longer. */
const PATIENCE = 1_000;

export type Self = Omit<Worker, 'startedAt' | 'seenAt'>;

/** Keeps this process's record among the workers, for as long as it delivers. */
export class Heartbeat implements PeriodicTask {
  readonly every = 0;
  /** By `Clock.elapsed`. Others may have failed to tell of themselves then, too. */
  failedAt = -Infinity;
  private startedAt?: Date;
  private told?: { self: Self; at: number };
  private version: string | null = null;
  private sweptAt = -Infinity;
  private writing: Promise<void> = Promise.resolve();

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly origin: string,
    private readonly self: () => Self,
  ) {}

  join(): Promise<void> {
    this.startedAt ??= new Date(this.requests.clock.now());
    return atMost(PATIENCE, this.run());
  }

  leave(): Promise<void> {
    if (!this.startedAt) return atMost(PATIENCE, this.writing);
    this.startedAt = this.told = undefined;
    return atMost(
      PATIENCE,
      this.write(() => null),
    );
  }

  /** Tells of this process, if that is due. It never rejects. */
  run(): Promise<void> {
    if (!this.startedAt) return this.writing;
    const [self, at, { told }] = [this.self(), this.requests.clock.elapsed(), this];
    if (told && at - told.at < TELL_EVERY[changeBetween(told.self, self)]) return this.writing;
    this.told = { self, at };
    return this.write(() => this.describe() ?? null);
  }

  /** In order of name. */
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
    return startedAt && { ...this.self(), startedAt, seenAt: new Date(this.requests.clock.now()) };
  }

  private write(describe: () => Worker | null): Promise<void> {
    const { requests } = this;
    const { storage, clock } = requests;
    if (!storage.supports.extension) return this.writing;
    return (this.writing = this.writing
      .then(() => requests.send((_, deadline) => this.swap(storage, describe(), deadline)))
      // An outage is reported by whatever needs the storage in earnest.
      .catch(() => void (this.failedAt = clock.elapsed())));
  }

  private async swap(storage: StorageAdapter, worker: Worker | null, deadline: Deadline) {
    const { clock } = this.requests;
    const [id, record] = [workerIdOf(this.origin), worker && toWorkerRecord(this.origin, worker)];
    if (!(await storage.swap(id, this.version, record, deadline))) {
      // An answer was lost, or the store was dropped.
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

function changeBetween(old: Self, now: Self): keyof typeof TELL_EVERY {
  const isSame =
    old.topics.length === now.topics.length &&
    old.topics.every((topic, index) => topic === now.topics[index]);
  if (!isSame) return 'news';
  return old.running === now.running ? 'same' : 'running';
}
