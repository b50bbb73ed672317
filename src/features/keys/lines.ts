import type { Timer } from '../../core/clock.js';
import { groupBy } from '../../core/group.js';
import { MAX_PER_KEY } from '../../core/limits.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { EngineControls, Feature } from '../../engine/feature.js';
import type { Lines } from '../../producer/lines.js';
import type { Requests } from '../../requests/requests.js';
import type { Line } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { cell } from '../../storage/own-record.js';
import { inChunks } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import { storageError } from '../../storage/storage-error.js';
import { pauseIdOf } from './records.js';
import { type Send, sendOn } from './send.js';

const KEYS_AT_ONCE = 100;
/** When a key that a transaction frees is told, counted from the call. */
const AFTER_COMMIT = [1_000, 10_000, 60_000];

/** Shared, so that two apps in one process and on one fake clock keep the order of their calls too. */
let placed = 0;

/** The side of keys that stores and operations see. */
export class KeyLines implements Lines, Feature {
  private readonly send: Send;
  private readonly timers = new Set<Timer>();
  private untold: Line[] = [];
  private telling?: Promise<void>;
  private latestStamp = 0;

  constructor(
    private readonly engine: EngineControls,
    private readonly requests: Requests,
  ) {
    this.send = sendOn(requests);
    requests.onClose(() => this.timers.forEach((timer) => timer.cancel()));
  }

  async placing<T>(records: readonly MessageRecord[], write: () => Promise<T>): Promise<T> {
    const unplaced = records.filter(({ key, place }) => key !== undefined && place === undefined);
    if (unplaced.length === 0) return write();
    const { clock } = this.requests;
    const { time, passed } = await clock.stamp();
    const [now, stored] = [clock.now(), (this.latestStamp = Math.max(this.latestStamp, time))];
    for (const record of unplaced) {
      const due = record.dueAt <= now ? stored : Math.max(stored, record.dueAt);
      record.place = [due, stored, placed++]
        .map((part) => part.toString(36).padStart(10, '0'))
        .join('');
    }
    // So that a store that is called after this one has resolved gets a later stamp.
    return write().finally(passed);
  }

  readonly freed = (line: Line): void => void this.untold.push(line);

  readonly freedLater = (line: Line): void => {
    for (const delay of AFTER_COMMIT) {
      const timer = this.requests.clock.after(delay, () => {
        this.timers.delete(timer);
        this.freed(line);
        void this.told();
      });
      this.timers.add(timer);
    }
  };

  get busy(): boolean {
    return this.telling !== undefined;
  }

  told(): Promise<void> | undefined {
    if (this.untold.length === 0) return this.telling;
    return (this.telling ??= this.tellAll());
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

  private async tellAll(): Promise<void> {
    do {
      const lines = groupBy(this.untold.splice(0), ({ topic }) => topic);
      for (const [topic, own] of lines) {
        for (const keys of inChunks([...new Set(own.map(({ key }) => key))], KEYS_AT_ONCE)) {
          // The key's turn looks again by itself, only later.
          await this.wake(topic, keys).catch((error) =>
            this.requests.vitals.report('free a key', error),
          );
        }
      }
    } while (this.untold.length > 0);
    this.telling = undefined;
    this.engine.nudge();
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
