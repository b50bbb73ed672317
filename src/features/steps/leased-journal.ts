import type { Clock } from '../../core/clock.js';
import { sizeOf, type Payload } from '../../core/message/bson.js';
import { unique } from '../../core/unique.js';
import type { Delivery } from '../../engine/delivery.js';
import type { AmendAnswer } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { entriesOf, type Entry, type Summary } from '../../storage/journal.js';
import { ProgressMerger } from '../progress/progress-merger.js';
import { withTally } from './children/child-tally.js';
import { formatAfter } from './journal-format.js';
import { LEASE_LOST, type JournalWriter } from './journal-writer.js';
import { bytesBesidePayload } from './size-limits.js';

/** A write that was planned from the record as it is, and that gives it a new `revision`. */
export interface ConditionalWrite {
  entries?: Entry[];
  /** The fields of the summary to change. A field that is `undefined` is removed. */
  summary?: Omit<Summary, 'revision'>;
  /** If set, the write also clears `lastError`. */
  attempts?: number;
  /** If set, the write ends the lease, and the message waits until this time. */
  visibleAt?: number;
}

interface QueuedAppend {
  entries: Entry[];
  /** The bytes of `entries`. */
  size: number;
  /** The latest value that the handler passed to `progress`. */
  report?: Payload;
  written: Promise<void>;
}

/** Each of these entries gives the message all its attempts back, except the current one. */
const ADVANCES = new Set<Entry['kind']>(['step', 'wake', 'undo']);

/**
 * Writes the journal of one delivery under its lease, one write at a time and in order, and keeps
 * `delivery.record` up to date. Each write applies only if the record's `summary` is unchanged, so
 * it cannot miss a notice, a child's end or a cancel. A write rejects with `LEASE_LOST` once the
 * lease is lost or the message is replaced.
 */
export class LeasedJournal {
  /** Called when another writer has changed the record, and it has been read again. */
  onReload = () => {};
  private storedSize: number;
  private queuedSize = 0;
  private lastWrite: Promise<unknown> = Promise.resolve();
  /** Collects entries and progress until it is sent, so that they share one write. */
  private nextWrite?: QueuedAppend;
  private progress?: ProgressMerger;

  constructor(
    private readonly delivery: Delivery,
    private readonly journalWriter: JournalWriter,
    private readonly clock: Clock,
    private readonly isWanted: () => boolean,
  ) {
    this.storedSize = delivery.size + bytesBesidePayload(delivery.record);
  }

  /** The bytes of the payload and the journal, including the entries that are not written yet. */
  get size(): number {
    return this.storedSize + this.queuedSize;
  }

  /** Settles when every write that has been queued so far has finished. */
  flushed(): Promise<unknown> {
    void this.progress?.flush();
    return this.lastWrite;
  }

  /** Makes an empty write, which reads the record again if another writer has changed it. */
  refresh(): Promise<void> {
    return this.openWrite().written;
  }

  /**
   * If the lease has expired by the clock, as after a freeze of the process, makes an empty write
   * that rejects if the lease is lost. Returns `undefined` if the lease has not expired.
   */
  confirmLease(): Promise<unknown> | undefined {
    return this.isInLease ? undefined : this.refresh();
  }

  add(entry: Entry): Promise<void> {
    const next = this.openWrite();
    const size = sizeOf(entry);
    this.queuedSize += size;
    next.size += size;
    next.entries.push(entry);
    return next.written;
  }

  /**
   * Notes that a step with an undo is about to run. Returns `false`, and notes nothing, if the
   * message turns out to be cancelled. The step must not run then.
   */
  async beginStep(name: string): Promise<boolean> {
    const { record } = this.delivery;
    const entry: Entry = { kind: 'begin', name, at: this.clock.now() };
    const countBefore = entriesOf(record, 'begin', name).length;
    if (record.summary?.hasUndos) {
      await this.add(entry);
    } else {
      const plan = { entries: [entry], summary: { hasUndos: true } };
      await this.compareAndWrite(() => (record.summary?.isCancelled ? undefined : plan));
    }
    return entriesOf(record, 'begin', name).length > countBefore;
  }

  async setProgress(report: Payload): Promise<void> {
    this.progress ??= new ProgressMerger(this.clock, (latest) => {
      const next = this.openWrite();
      next.report = latest;
      return next.written;
    });
    await this.progress.report(report);
  }

  /**
   * Writes what `plan` returns. After a conflict it calls `plan` again with the record reloaded.
   * Resolves to the write that applied, or to `undefined` if `plan` returned nothing to write.
   */
  compareAndWrite(plan: () => ConditionalWrite | undefined): Promise<ConditionalWrite | undefined> {
    const { delivery } = this;
    void this.progress?.flush();
    this.nextWrite = undefined;
    return this.enqueue(async () => {
      for (let planned = plan(); planned; planned = plan()) {
        const { entries = [], summary: changes = {}, ...fields } = planned;
        const endsLease = fields.visibleAt !== undefined;
        if (endsLease) delivery.beginCommit();
        const summary = this.nextSummary(entries, changes);
        if (await this.write(entries, { ...fields, summary })) return planned;
        if (endsLease) delivery.cancelCommit();
      }
      return undefined;
    });
  }

  private get isInLease(): boolean {
    // `latest()` is the latest that the database's time may be, given the error of our clock. So
    // `true` means that the lease has certainly not expired.
    return this.clock.latest() < this.delivery.leaseEnd;
  }

  /** Returns the queued write that has not started yet, and queues one if there is none. */
  private openWrite(): QueuedAppend {
    if (this.nextWrite) return this.nextWrite;
    const next: QueuedAppend = {
      entries: [],
      size: 0,
      written: this.enqueue(() => {
        if (this.nextWrite === next) this.nextWrite = undefined;
        return this.append(next);
      }),
    };
    this.nextWrite = next;
    return next;
  }

  /**
   * An append keeps the summary's `revision` where it can. Otherwise a handler with quick steps
   * would make `notify` and `cancel` lose their compare-and-set again and again.
   */
  private async append({ entries, size, report }: QueuedAppend): Promise<void> {
    const { record } = this.delivery;
    const mayWrite = ({ kind }: Entry) => kind !== 'begin' || !record.summary?.isCancelled;
    let isApplied = false;
    while (!isApplied) isApplied = await this.write(entries.filter(mayWrite), { report });
    this.queuedSize -= size;
  }

  private enqueue<T>(write: () => Promise<T>): Promise<T> {
    const written = this.lastWrite.then(write);
    written.catch(() => undefined);
    this.lastWrite = written;
    return written;
  }

  private nextSummary(entries: Entry[], changes: Omit<Summary, 'revision'>): Summary {
    const { record } = this.delivery;
    return withTally({ ...record.summary, ...changes, revision: unique() }, record, entries);
  }

  /**
   * Returns `false` if the write may not have applied. `delivery.record` has then been updated from
   * the stored record, and the caller can try again.
   */
  private async write(entries: Entry[], given: Partial<Amendment['set']>): Promise<boolean> {
    const { delivery } = this;
    const { id, version, token, record } = delivery;
    const format = formatAfter(record, entries, given.summary ?? record.summary);
    const advances = entries.some(({ kind }) => ADVANCES.has(kind));
    const set = { format, ...(advances && { attempts: 1 }), ...given };
    // Other writers set the format that they have read, so a change of it must make them fail.
    if (format !== record.format) set.summary ??= this.nextSummary(entries, {});
    const amendment = { id, version, token, seen: record.summary ?? null, entries, set };
    const answer = await this.journalWriter.write(amendment, this.isWanted);
    if (answer.status === 'applied' || this.hasEndedLease(answer, amendment)) {
      delivery.confirmed();
      for (const entry of entries) this.storedSize += sizeOf(entry);
      delivery.amended({ format, summary: set.summary ?? record.summary }, entries);
      if (set.attempts !== undefined && set.visibleAt === undefined) {
        delivery.amended({ attempts: set.attempts, lastError: null });
      }
      return true;
    }
    const { stored } = answer;
    if (stored?.version !== version || stored.token !== token) throw LEASE_LOST;
    const { journal, summary, attempts, lastError } = stored;
    delivery.amended({ journal, summary, format: stored.format, attempts, lastError });
    this.storedSize = delivery.size + bytesBesidePayload(stored);
    this.onReload();
    return false;
  }

  /**
   * Whether a write that suspends the message has applied, although its status is `unknown`. Such a
   * write is recognised by reading its `revision` back. But `notify` needs no lease, and may have
   * appended a notice with a new `revision` before that read. Only the holder can end a lease
   * before `leaseEnd`, so a lease that has ended early proves that the write applied.
   */
  private hasEndedLease(answer: AmendAnswer, { version, token, set }: Amendment): boolean {
    if (answer.status !== 'unknown' || set.visibleAt === undefined) return false;
    return answer.stored?.version === version && answer.stored.token !== token && this.isInLease;
  }
}
