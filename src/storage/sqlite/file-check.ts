// SQLite guards a file with POSIX locks, which belong to the whole process. So a second copy of
// SQLite in this process does not see Pitstop's locks, and closing any descriptor of the file drops
// them. Another connection then overwrites Pitstop's writes, or deletes the write-ahead log as it
// closes, and SQLite reports nothing. See sqlite.org/howtocorrupt.html, sections 2.2 and 2.3.
import { statSync, type BigIntStats } from 'node:fs';
import { descriptorsOf, holdsLock, isWritable } from './descriptors.js';

/** Searches for a second copy take at most this share of the time, unless one is suspected. */
const SEARCH_SHARE = 0.005;
/**
 * A file's times move in ticks of up to this many milliseconds, so a second change may not show
 * until that long after the first.
 */
const FILE_TIME_TICK = 10;

/** Detects that an open connection's writes to its file are no longer safe. */
export class FileCheck {
  private readonly log: BigIntStats | undefined;
  /** The `-shm` file, which each copy of SQLite opens once, however many connections it has. */
  private readonly index: BigIntStats | undefined;
  /** The descriptor through which SQLite has locked the file, if the system shows it. */
  private readonly locked: number | undefined;
  private indexChange?: { time: bigint; seenAt: number };
  private searchedAt = -Infinity;
  private nextSearchAt = -Infinity;

  /** The connection must have read the file, so that it has opened the log and holds its lock. */
  constructor(private readonly path: string) {
    this.log = statOf(`${path}-wal`);
    this.index = statOf(`${path}-shm`);
    const file = statOf(path);
    this.locked = file && descriptorsOf(file).find(holdsLock);
  }

  /** Whether the process has lost the lock that keeps other processes from deleting the log. */
  hasLostLock(): boolean {
    return this.locked !== undefined && !holdsLock(this.locked);
  }

  /** Returns why a write may be lost, as the end of a sentence on the file, if one may. */
  findDanger(): string | undefined {
    const index = statOf(`${this.path}-shm`);
    if (!isSameFile(statOf(`${this.path}-wal`), this.log) || !isSameFile(index, this.index)) {
      return 'its write-ahead log was deleted while Pitstop had it open';
    }
    if (index && this.hasSecondCopy(index)) {
      return 'another copy of SQLite in this process has it open';
    }
    return undefined;
  }

  /**
   * A search reads every descriptor of the process, so it cannot run for each request. But a copy
   * that sees no lock on the index empties it as it opens it, and that change prompts a search.
   */
  private hasSecondCopy(index: BigIntStats): boolean {
    const now = performance.now();
    if (this.indexChange?.time !== index.ctimeNs) {
      this.indexChange = { time: index.ctimeNs, seenAt: now };
    }
    const isSuspect = this.searchedAt < this.indexChange.seenAt + FILE_TIME_TICK;
    if (!isSuspect && now < this.nextSearchAt) return false;
    // A descriptor that only reads may be that of a backup.
    const copies = descriptorsOf(index).filter(isWritable).length;
    this.searchedAt = now;
    this.nextSearchAt = now + (performance.now() - now) / SEARCH_SHARE;
    return copies > 1;
  }
}

function statOf(path: string): BigIntStats | undefined {
  return statSync(path, { bigint: true, throwIfNoEntry: false });
}

/** SQLite keeps the file open, so its inode cannot have been given to a new file. */
function isSameFile(now: BigIntStats | undefined, before: BigIntStats | undefined): boolean {
  return now?.ino === before?.ino;
}
