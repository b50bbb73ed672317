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
import { pauseIdOf, turnIdOf } from './records.js';
import { type Send, sendOn } from './send.js';
import { storeTurns } from './store-turns.js';

const KEYS_AT_ONCE = 100;
/** When a key is woken after a transaction has freed it, in milliseconds after the call. */
const WAKE_DELAYS_IN_SESSION = [1_000, 10_000, 60_000];

/**
 * Orders the messages that are stored at the same instant. It is shared by the whole process, so
 * that two apps on one fake clock also keep the order of their calls.
 */
let placesAssigned = 0;

/**
 * The part of the keys feature that the producer uses. It assigns each new message its `place`,
 * pauses and resumes keys, and wakes a key after a message that may have blocked it is removed or
 * moved.
 */
export class KeyLines implements Lines, RemovalListener {
  private readonly send: Send;
  private readonly timers = new Set<Timer>();
  /** The lines that the next call of `wakeAll` will wake, and the promise of that call. */
  private queuedWake?: { lines: Line[]; woken: Promise<void> };
  /** The end of the chain of `wakeAll` calls, which run one at a time. */
  private latestWake: Promise<void> = Promise.resolve();
  /**
   * The highest time that a store has used. `clock.stamp()` may ask the database, whose answers can
   * arrive out of order, and a later store must never get an earlier place.
   */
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
    const now = clock.now();
    this.latestStamp = Math.max(this.latestStamp, time);
    const storedAt = this.latestStamp;
    for (const record of unplaced) {
      // A message that is already due is sorted by the time of its store.
      const sortTime = record.dueAt <= now ? storedAt : Math.max(storedAt, record.dueAt);
      record.place = placeAt(sortTime, storedAt, placesAssigned);
      placesAssigned++;
    }
    // Wait until the database's clock has passed the stamp, so that any store that is called after
    // this one has resolved gets a later stamp.
    return write().finally(passed);
  }

  async removed(deleted: readonly Ties[], { session }: RemovalScope): Promise<void> {
    const lines = deleted.flatMap(({ topic, key }) => (key === undefined ? [] : { topic, key }));
    if (lines.length === 0) return;
    if (session) this.freeAfterCommit(lines);
    else await this.free(lines);
  }

  /**
   * Wakes these lines, together with those of other callers that come while an earlier wake is
   * under way. Sharing requests is safe, because none of them waits long for a locked record.
   */
  free(lines: readonly Line[]): Promise<void> {
    if (!this.queuedWake) {
      const all: Line[] = [];
      this.latestWake = this.latestWake.then(() => {
        this.queuedWake = undefined;
        return this.wakeAll(all);
      });
      this.queuedWake = { lines: all, woken: this.latestWake };
      this.engine.track(this.latestWake);
    }
    for (const line of lines) this.queuedWake.lines.push(line);
    return this.queuedWake.woken;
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

  /**
   * Makes the turns of a key read its line again, because its limits or its ledger have changed.
   */
  async limitsChanged(line: Line): Promise<void> {
    const { topic, key } = line;
    // An arrival does not wake a turn that waits for its rate, so this replaces the turn itself.
    const ids = [turnIdOf(line, 0)];
    const turns = await this.send((storage, deadline) => storage.peek({ ids }, deadline));
    const now = this.requests.clock.now();
    const wanted = turns.map(() => ({ key, index: 0, at: now }));
    const { failures } = await storeTurns(this.send, topic, wanted, now);
    if (failures.size > 0) throw failures.get(key);
    await this.wake(topic, [key]);
  }

  /**
   * Pitstop is not told when a transaction of the app commits, so it wakes the keys several times.
   */
  private freeAfterCommit(lines: Line[]): void {
    for (const delay of WAKE_DELAYS_IN_SESSION) {
      const timer = this.requests.clock.after(delay, () => {
        this.timers.delete(timer);
        void this.free(lines);
      });
      this.timers.add(timer);
    }
  }

  private async wakeAll(lines: Line[]): Promise<void> {
    for (const [topic, ofTopic] of groupBy(lines, (line) => line.topic)) {
      for (const keys of inChunks([...new Set(ofTopic.map(({ key }) => key))], KEYS_AT_ONCE)) {
        // A failure only delays the keys, because a sleeping turn also wakes by itself (`RECHECK`).
        await this.wake(topic, keys).catch((error) =>
          this.requests.storageHealth.emitError('free a key', error),
        );
      }
    }
  }

  /**
   * Turns the first messages of each line back into arrivals. The next claim of the topic, in any
   * process, then lines them up again, which makes their turns due.
   */
  private async wake(topic: string, keys: string[]): Promise<void> {
    await this.send(async (storage, deadline) => {
      const first = await storage.peek({ topic, keys, limit: MAX_PER_KEY }, deadline);
      const lined = first.filter(({ format }) => format === Format.lined);
      if (lined.length > 0) {
        await storage.mark(
          lined,
          { from: 0, to: NEVER, set: { format: Format.arrived } },
          deadline,
        );
      }
    });
    this.engine.wake({ topic });
  }
}
