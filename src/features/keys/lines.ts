import type { Timer } from '../../core/clock.js';
import { groupBy } from '../../core/group.js';
import { MAX_PER_KEY } from '../../core/limits.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Engine } from '../../engine/engine.js';
import { placeAt, type Lines } from '../../producer/lines.js';
import type { RemovalListener, RemovalScope } from '../../producer/removals.js';
import type { Requests } from '../../requests/requests.js';
import type { Line } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { inChunks } from '../../storage/parallel.js';
import type { MessageRecord, Ties } from '../../storage/record.js';
import { storageError } from '../../storage/storage-error.js';
import { pauseIdOf } from './records.js';
import { type Send, sendOn } from './send.js';

const KEYS_AT_ONCE = 100;
/** When a key that a transaction frees is told, counted from the call. */
const AFTER_COMMIT = [1_000, 10_000, 60_000];

/** Shared, so that two apps in one process and on one fake clock keep the order of their calls too. */
let placed = 0;

/** The side of keys that stores and operations see. */
export class KeyLines implements Lines, RemovalListener {
  private readonly send: Send;
  private readonly timers = new Set<Timer>();
  /** The keys that will be woken together next, and the promise of that. */
  private next?: { lines: Line[]; woken: Promise<void> };
  private latest: Promise<void> = Promise.resolve();
  private latestStamp = 0;

  constructor(
    private readonly engine: Engine,
    private readonly requests: Requests,
  ) {
    this.send = sendOn(requests);
    requests.onClose(() => this.timers.forEach((timer) => timer.cancel()));
  }

  async withPlaces<T>(records: readonly MessageRecord[], write: () => Promise<T>): Promise<T> {
    const unplaced = records.filter(({ key, place }) => key !== undefined && place === undefined);
    if (unplaced.length === 0) return write();
    const { clock } = this.requests;
    const { time, passed } = await clock.stamp();
    const [now, stored] = [clock.now(), (this.latestStamp = Math.max(this.latestStamp, time))];
    for (const record of unplaced) {
      const due = record.dueAt <= now ? stored : Math.max(stored, record.dueAt);
      record.place = placeAt(due, stored, placed++);
    }
    // So that a store that is called after this one has resolved gets a later stamp.
    return write().finally(passed);
  }

  async removed(gone: readonly Ties[], { session }: RemovalScope): Promise<void> {
    const lines = gone.flatMap(({ topic, key }) => (key === undefined ? [] : { topic, key }));
    if (lines.length === 0) return;
    if (session) this.freeAfterCommit(lines);
    else await this.free(lines);
  }

  /** The keys of all callers share their requests, none of which waits for a locked record. */
  free(lines: readonly Line[]): Promise<void> {
    if (!this.next) {
      const all: Line[] = [];
      this.latest = this.latest.then(() => {
        this.next = undefined;
        return this.wakeAll(all);
      });
      this.next = { lines: all, woken: this.latest };
      this.engine.track(this.latest);
    }
    for (const line of lines) this.next.lines.push(line);
    return this.next.woken;
  }

  async setPaused(line: Line, paused: boolean): Promise<void> {
    const id = pauseIdOf(line);
    try {
      if (paused) {
        await this.send((storage, deadline) =>
          storage.swap(id, null, cell(id, { ...line }, NEVER), deadline),
        );
      } else {
        await this.send((storage, deadline) => storage.remove([id], undefined, deadline));
        await this.wake(line.topic, [line.key]);
      }
    } catch (error) {
      throw storageError(error, paused ? 'pause the key' : 'resume the key');
    }
  }

  /** Nothing tells when a transaction commits, so its keys are woken a few times. */
  private freeAfterCommit(lines: Line[]): void {
    for (const delay of AFTER_COMMIT) {
      const timer = this.requests.clock.after(delay, () => {
        this.timers.delete(timer);
        void this.free(lines);
      });
      this.timers.add(timer);
    }
  }

  private async wakeAll(lines: Line[]): Promise<void> {
    for (const [topic, own] of groupBy(lines, (line) => line.topic)) {
      for (const keys of inChunks([...new Set(own.map(({ key }) => key))], KEYS_AT_ONCE)) {
        // If this fails, the key's turn looks again by itself, only later.
        await this.wake(topic, keys).catch((error) =>
          this.requests.storageHealth.report('free a key', error),
        );
      }
    }
  }

  /** Makes the first of each line arrivals again, so that whoever meets them calls for their turns. */
  private async wake(topic: string, keys: string[]): Promise<void> {
    await this.send(async (storage, deadline) => {
      const first = await storage.peek({ topic, keys, limit: MAX_PER_KEY }, deadline);
      const lined = first.filter(({ format }) => format === Format.lined);
      if (lined.length > 0)
        await storage.mark(
          lined,
          { from: 0, to: NEVER, set: { format: Format.arrived } },
          deadline,
        );
    });
    this.engine.wake({ topic });
  }
}
