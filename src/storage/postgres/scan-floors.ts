// How claims stay quick while an old snapshot is open, as that of `pg_dump` or of a long report is.
//
// Each delivered message leaves two dead entries in the index of its topic: one at its due time,
// and one at the end of its lease. The server can remove neither while a snapshot may still see
// them. Every claim then walks the first kind, and every search for the next due time walks both.
//
// So once scans are slow and the table has many dead rows, this process remembers where the live
// rows of each topic and format begin, and scans only from that floor. It also looks only a few
// seconds ahead. A row can still appear below a floor, if it commits late or is due in the past:
//
// - This process lowers the floors for its own writes, and for each wake-up.
// - It scans from the very start now and then, and often if it may have missed a wake-up. If such
//   a full scan is quick, the topic needs no floors any more.
import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import { DUE_FORMATS } from '../formats.js';
import type { LookAhead, WakeUp } from '../storage.js';
import type { Database } from './database.js';
import { deadRowsStatement, headsStatement } from './heads.js';
import type { Floor, Floors, Head, HeadsRow } from './heads.js';

/** A request that takes this many milliseconds may have walked dead entries. */
const SLOW_REQUEST = 10;
/** A full scan is slow if the server spends `base` milliseconds on it, plus some for each topic. */
const SLOW_SCAN = { base: 4, perTopic: 0.1 };
const MANY_DEAD_ROWS = 10_000;
const COUNT_DEAD_EVERY = 2_000;
/** No floor is later than this many milliseconds ago, since most rows commit within that time. */
const MARGIN = 1_000;
const LOOK_AHEAD = 10_000;
/** The floors are raised before a claim if they are this many milliseconds old. */
const RAISE_EVERY = 200;
/**
 * The milliseconds between two full scans: `listening` if no wake-up can have been missed, and
 * otherwise `timesItsCost` times as long as the last scan took, but at least `least`.
 */
const FULL_SCAN_EVERY = { listening: 60_000, timesItsCost: 20, least: 1_000 };

const BOTTOM: Floor = [Number.MIN_SAFE_INTEGER, ''];

/** What this process knows of one topic whose full scans are slow. Times are `performance.now`. */
interface SlowTopic {
  floors: Floors;
  /** The earliest `visibleAt` that has been written since the floors were read. */
  lowestWritten: number;
  raisedAt: number;
  scannedAt: number;
  scanTime: number;
}

/** Keeps the positions from which the scans of due rows begin. */
export class ScanFloors {
  private readonly topics = new Map<string, SlowTopic>();
  private wasSlow = false;
  private countedAt = -Infinity;
  private listeningSince = Infinity;

  /** Returns the floors of a topic, if it has any. */
  of(topic: string): Floors | undefined {
    const known = this.topics.get(topic);
    if (!known) return undefined;
    const written: Floor = [known.lowestWritten, ''];
    return eachFormat((format) => lower(known.floors[format]!, written));
  }

  /** Lowers the floors for rows that have just become claimable. */
  noteWrites(writes: () => readonly WakeUp[]): void {
    if (this.topics.size === 0) return;
    let lowestOfAny = Infinity;
    for (const { topic, visibleAt = BOTTOM[0] } of writes()) {
      if (topic === undefined) lowestOfAny = Math.min(lowestOfAny, visibleAt);
      else lowerTo(this.topics.get(topic), visibleAt);
    }
    if (lowestOfAny === Infinity) return;
    for (const known of this.topics.values()) lowerTo(known, lowestOfAny);
  }

  /** Runs `watch`, and lowers the floors for each wake-up before it passes that on. */
  async follow(
    watch: (hear: (wakeUp: WakeUp) => void) => Promise<void>,
    wake: (wakeUp: WakeUp) => void,
  ) {
    let since: number | undefined;
    try {
      await watch((wakeUp) => {
        // The first wake-up only says that the connection is listening.
        if (since !== undefined) this.noteWrites(() => [wakeUp]);
        since ??= performance.now();
        this.listeningSince = since;
        wake(wakeUp);
      });
    } finally {
      if (this.listeningSince === since) this.listeningSince = Infinity;
    }
  }

  forget(): void {
    this.topics.clear();
  }

  /** Awaits a request that scans due rows, and notes whether it was slow. */
  async timed<T>(request: () => Promise<T>): Promise<T> {
    const began = performance.now();
    const result = await request();
    this.wasSlow = performance.now() - began >= SLOW_REQUEST;
    return result;
  }

  /** Returns the floors for a claim of these topics, or `undefined` if none of them has any. */
  async forClaim(database: Database, topics: string[], now: number, deadline?: Deadline) {
    const isOld = (topic: string) =>
      performance.now() - (this.topics.get(topic)?.raisedAt ?? Infinity) >= RAISE_EVERY;
    if (topics.some(isOld) || (await this.mayLackFloors(database, topics, deadline))) {
      await this.readHeads(database, topics, now, deadline);
    }
    if (!topics.some((topic) => this.topics.has(topic))) return undefined;
    return topics.map((topic) => this.of(topic) ?? eachFormat(() => BOTTOM));
  }

  /** Does the work of `nextDue`, or returns `undefined` if these topics need no floors. */
  async nextDue(
    database: Database,
    topics: readonly string[],
    { now, askAgainAt }: LookAhead,
    deadline?: Deadline,
  ): Promise<Map<string, number> | undefined> {
    const hasFloors = topics.some((topic) => this.topics.has(topic));
    if (!hasFloors && !(await this.mayLackFloors(database, topics, deadline))) return undefined;
    const found = new Map<string, number>();
    for (const { topic, floor, paused } of await this.readHeads(database, topics, now, deadline)) {
      if (!paused) found.set(topic, Math.min(floor[0], found.get(topic) ?? Infinity));
    }
    const wait = topics.reduce(
      (least, topic) => Math.min(least, this.untilFullScan(topic) ?? least),
      LOOK_AHEAD,
    );
    askAgainAt(now + Math.max(1, Math.ceil(wait)));
    return found;
  }

  /** Whether the latest request may have been slow because one of these topics has no floors. */
  private async mayLackFloors(database: Database, topics: readonly string[], deadline?: Deadline) {
    const isRecent = performance.now() - this.countedAt < COUNT_DEAD_EVERY;
    if (!this.wasSlow || isRecent || topics.every((topic) => this.topics.has(topic))) return false;
    this.wasSlow = false;
    this.countedAt = performance.now();
    const statement = deadRowsStatement(database.tables);
    // A server that only speaks PostgreSQL's protocol may lack the function.
    const rows = await database.query<{ dead: number }>(statement, { deadline }).catch(() => []);
    return (rows[0]?.dead ?? 0) >= MANY_DEAD_ROWS;
  }

  private untilFullScan(topic: string): number | undefined {
    const known = this.topics.get(topic);
    if (!known) return undefined;
    const { listening, timesItsCost, least } = FULL_SCAN_EVERY;
    const every = Math.max(
      timesItsCost * known.scanTime,
      this.listeningSince < known.scannedAt ? listening : least,
    );
    return known.scannedAt + every - performance.now();
  }

  /** Reads the first live row of each topic and format, and raises the floors to those rows. */
  private async readHeads(
    database: Database,
    topics: readonly string[],
    now: number,
    deadline?: Deadline,
  ): Promise<Head[]> {
    const began = performance.now();
    const scans = topics.map((topic) => {
      const isFull = (this.untilFullScan(topic) ?? 0) <= 0;
      const floors = isFull ? eachFormat(() => BOTTOM) : this.of(topic)!;
      const previous = isFull ? { scannedAt: began, scanTime: 0 } : this.topics.get(topic)!;
      // A write that is noted from here on may be invisible to the statement, so it stays in force.
      const known = { ...previous, floors, lowestWritten: Infinity, raisedAt: began };
      this.topics.set(topic, known);
      return { topic, known, isFull };
    });
    const floors = scans.map(({ known }) => known.floors);
    const statement = headsStatement(database.tables, topics, floors, now + LOOK_AHEAD);
    const [{ heads, took }] = (await database.query(statement, { deadline })) as [HeadsRow];

    const isSlow = took >= SLOW_SCAN.base + SLOW_SCAN.perTopic * topics.length;
    const byTopic = groupBy(heads ?? [], ({ topic }) => topic);
    const highest: Floor = [now - MARGIN, ''];
    for (const { topic, known, isFull } of scans) {
      const headOf = (format: number) => byTopic.get(topic)?.find((head) => head.format === format);
      known.floors = eachFormat((format) => lower(headOf(format)?.floor ?? highest, highest));
      if (isFull) known.scanTime = took;
      if (isFull && !isSlow) this.topics.delete(topic);
    }
    return heads ?? [];
  }
}

function eachFormat(floorOf: (format: number) => Floor): Floors {
  return Object.fromEntries(DUE_FORMATS.map((format) => [format, floorOf(format)]));
}

/** Returns the lower of two floors, of which `other` has the empty id. */
function lower(floor: Floor, other: Floor): Floor {
  return floor[0] < other[0] ? floor : other;
}

function lowerTo(known: SlowTopic | undefined, visibleAt: number): void {
  if (!known) return;
  // Any client can send a wake-up, so its time need not be one that the column can hold.
  const valid = Math.max(BOTTOM[0], Math.floor(visibleAt));
  known.lowestWritten = Math.min(known.lowestWritten, valid);
}
