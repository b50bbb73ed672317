import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { NEVER } from '../../core/schedule/schedule.js';
import { termsOf } from '../../core/terms/terms.js';
import { TokenBucket } from '../../core/token-bucket.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { isMessage } from '../../storage/formats.js';
import { inChunks } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import type { WakeUp } from '../../storage/storage.js';
import { ResultWakeUps } from './result-wake-ups.js';

/** How often the ids are checked if no wake-up comes, in milliseconds. */
const POLL_EVERY = 400;
/** All waiting calls together may make 4 requests at once, and then 16 a second. */
const PACE = { burst: 4, interval: 62.5 };
/** While at most this many calls wait, a new call reads its record without regard to the pace. */
const FEW_CALLS = 20;
const IDS_PER_CHECK = 5_000;
const IDS_PER_READ = 1_000;
/** How long after its write the wake-up of an outcome may arrive, and still be recognized. */
const WAKE_UP_DELAY = 5_000;

/** A call of `result`, which wants to see each change of one record. */
export interface Observer {
  readonly id: string;
  /** Receives the record, which was read after `add` or `readAgain` was called. */
  onRead(record: MessageRecord | undefined): void;
  /** Receives the error of the read that `add` or `readAgain` asked for. */
  onError(error: unknown): void;
}

/** What an observer has last seen of its message. */
interface Seen {
  version: string;
  keepResult: number;
}

/**
 * Reads the records that the waiting calls of `result` observe. It works in rounds, one at a time,
 * so that all the calls share the same one or two requests. A round checks which of the messages
 * have ended or been replaced, and reads only those in full.
 */
export class ResultReader {
  /** An observer that needs a read whatever has changed has no `Seen`. */
  private readonly observers = new Map<Observer, Seen | undefined>();
  /** The observers that have called `readAgain` since the latest round began. */
  private readonly askedAgain = new Set<Observer>();
  private readonly pace = new TokenBucket(PACE.burst, PACE.interval);
  private readonly wakeUps: ResultWakeUps;
  private keepResults = new Set<number>();
  private mayHaveChanged = false;
  private hasUnread = false;
  private checkedAt = 0;
  private next?: { timer: NodeJS.Timeout; at: number };
  busy = false;

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
  ) {
    this.wakeUps = new ResultWakeUps(requests, (wakeUp) => this.onWakeUp(wakeUp));
  }

  add(observer: Observer): void {
    this.observers.set(observer, undefined);
    this.hasUnread = true;
    this.schedule();
  }

  readAgain(observer: Observer): void {
    this.askedAgain.add(observer);
    this.add(observer);
  }

  delete(observer: Observer): void {
    this.observers.delete(observer);
    this.askedAgain.delete(observer);
    if (this.observers.size > 0) return;
    this.cancelNext();
    this.wakeUps.closeSoon();
  }

  /** Starts a round soon, because some message with `keepResult` may have ended. */
  check(): void {
    this.mayHaveChanged = true;
    this.schedule();
  }

  close(): void {
    this.cancelNext();
    this.wakeUps.close();
  }

  /**
   * A wake-up names no id. But the mark of an outcome is due `keepResult` after its write, which
   * tells it from most other writes.
   */
  private onWakeUp({ visibleAt }: WakeUp): void {
    const now = this.requests.clock.now();
    const fits = (keepResult: number) => Math.abs(visibleAt! - keepResult - now) < WAKE_UP_DELAY;
    const mayBeAnyEnd = visibleAt === undefined || visibleAt >= NEVER - 1;
    // A round that is under way may be about to learn of another `keepResult`.
    if (mayBeAnyEnd || this.busy || [...this.keepResults].some(fits)) this.check();
  }

  private schedule(): void {
    if (this.busy || this.observers.size === 0) return;
    const now = performance.now();
    const at = now + this.delayOfNextRound(now);
    if (this.next && this.next.at <= at) return;
    this.cancelNext();
    const timer = setTimeout(() => {
      void this.runRound();
    }, at - now);
    this.next = { at, timer };
  }

  private delayOfNextRound(now: number): number {
    if (this.hasUnread && this.observers.size <= FEW_CALLS) return 0;
    const isWanted = this.hasUnread || this.mayHaveChanged;
    return Math.max(this.pace.delay(now), isWanted ? 0 : this.checkedAt + POLL_EVERY - now);
  }

  private cancelNext(): void {
    clearTimeout(this.next?.timer);
    this.next = undefined;
  }

  private async runRound(): Promise<void> {
    const all = [...this.observers];
    const unread = all.filter(([, seen]) => !seen).map(([observer]) => observer);
    const waiting = all.filter(([, seen]) => seen).map(([observer]) => observer);
    const isCheckDue = performance.now() - this.checkedAt >= POLL_EVERY;
    const wasWoken = this.mayHaveChanged;
    this.next = undefined;
    this.busy = true;
    this.hasUnread = false;
    this.mayHaveChanged = false;
    this.askedAgain.clear();
    try {
      let changed: Observer[] = [];
      if (wasWoken || isCheckDue || unread.length === 0) {
        this.checkedAt = performance.now();
        // With few calls, a wake-up is probably theirs, and reading at once saves a round trip.
        const readsAll = wasWoken && waiting.length <= FEW_CALLS;
        changed = readsAll ? waiting : await this.findChanged(waiting);
      }
      await this.read([...unread, ...changed]);
    } catch (error) {
      for (const observer of unread) if (!this.observers.get(observer)) observer.onError(error);
    }
    this.busy = false;
    const seen = [...this.observers.values()];
    this.keepResults = new Set(seen.flatMap((each) => each?.keepResult ?? []));
    if (this.keepResults.size > 0) this.wakeUps.open();
    this.schedule();
  }

  private async findChanged(waiting: Observer[]): Promise<Observer[]> {
    const liveVersions = new Set<string>();
    for (const ids of inChunks(idsOf(waiting), IDS_PER_CHECK)) {
      this.pace.spend(performance.now());
      const found = await this.callLimiter.use('read', 'read the result', (storage, _, deadline) =>
        storage.peek({ ids }, deadline),
      );
      for (const outline of found) {
        if (isMessage(outline) && outline.visibleAt < NEVER) liveVersions.add(outline.version);
      }
    }
    return waiting.filter((each) => !liveVersions.has(this.observers.get(each)?.version ?? ''));
  }

  private async read(observers: Observer[]): Promise<void> {
    const records = new Map<string, MessageRecord>();
    for (const ids of inChunks(idsOf(observers), IDS_PER_READ)) {
      this.pace.spend(performance.now());
      const found = await this.callLimiter.use(
        'read',
        'read the result',
        (storage, now, deadline) =>
          storage.list({ ids, marks: 'too', limit: ids.length }, now, deadline),
      );
      for (const record of found) records.set(record.id, record);
    }
    for (const observer of observers) {
      if (!this.observers.has(observer) || this.askedAgain.has(observer)) continue;
      const record = records.get(observer.id);
      const keepResult = (record && termsOf(record).keepResult) ?? 0;
      this.observers.set(observer, { version: record?.version ?? '', keepResult });
      observer.onRead(record);
    }
  }
}

function idsOf(observers: Observer[]): string[] {
  return [...new Set(observers.map(({ id }) => id))];
}
