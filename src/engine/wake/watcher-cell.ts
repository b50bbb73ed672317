import { digestOf } from '../../core/unique.js';
import type { Requests } from '../../requests/requests.js';
import { Format } from '../../storage/formats.js';
import { cell, ownId } from '../../storage/own-record.js';

/** A cell counts for this many milliseconds after it was written. */
export const TERM = 25_000;
/** How many records of workers are read. Those of killed workers stay for an hour. */
const MOST_WORKERS = 20;

/** The contents of a cell whose term has not ended. */
export interface Appointment {
  /** The origin of the process that listens, or `null` if that process has resigned. */
  watcher: string | null;
  writtenAt: number;
}

/**
 * The cell that names the watcher among the processes that handle one set of topics. Processes
 * with other topics have a cell of their own, so a watcher can always run what it listens for.
 */
export class WatcherCell {
  /** What the cell said when this process last read or wrote it. */
  appointment?: Appointment;
  private id?: string;
  private version: string | null = null;

  /** `topics` is `undefined` for the processes that handle every topic. */
  constructor(
    private readonly requests: Requests,
    readonly topics: readonly string[] | undefined,
  ) {}

  async read(): Promise<void> {
    const stored = await this.requests.send((storage, deadline) =>
      storage.get(this.getId(), deadline),
    );
    this.version = stored?.version ?? null;
    const watcher = stored?.payload?.watcher;
    this.appointment =
      stored && stored.dueAt > this.requests.clock.now()
        ? {
            watcher: typeof watcher === 'string' ? watcher : null,
            writtenAt: stored.dueAt - TERM,
          }
        : undefined;
  }

  /** Names a watcher, unless the cell has changed since it was read. Returns whether it did. */
  async write(watcher: string | null): Promise<boolean> {
    const writtenAt = this.requests.clock.now();
    const next = cell(this.getId(), { watcher }, writtenAt + TERM);
    const isWritten = await this.requests.send((storage, deadline) =>
      storage.swap(next.id, this.version, next, deadline),
    );
    if (!isWritten) {
      await this.read();
      return false;
    }
    this.version = next.version;
    this.appointment = { watcher, writtenAt };
    return true;
  }

  /** Returns whether any worker besides this process may be live. */
  async hasOtherWorkers(): Promise<boolean> {
    const range = { topic: '', formats: [Format.worker], limit: MOST_WORKERS };
    const workers = await this.requests.send((storage, deadline) => storage.peek(range, deadline));
    const live = workers.filter(({ dueAt }) => dueAt > this.requests.clock.now());
    return live.length > 1 || workers.length === MOST_WORKERS;
  }

  private getId(): string {
    this.id ??= ownId('watcher', digestOf(JSON.stringify(this.topics?.toSorted() ?? null)));
    return this.id;
  }
}
