import type { Clock } from '../../core/clock.js';
import { sizeOf, type Payload } from '../../core/message/bson.js';
import { unique } from '../../core/unique.js';
import type { Delivery } from '../../engine/delivery.js';
import type { AmendAnswer } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { formatFor } from '../../storage/formats.js';
import type { Entry, Summary } from '../../storage/journal.js';
import { bytesBesidePayload } from './size-limits.js';
import { LEASE_LOST, type JournalWriter } from './journal-writer.js';

/**
 * A write that applies only if the record's `summary` is unchanged, so that it cannot miss a notice
 * or a child's end that was appended meanwhile.
 */
export interface ConditionalWrite {
  entries?: Entry[];
  summary?: Omit<Summary, 'revision'>;
  /** If set, the write ends the lease, and the message waits until this time. */
  visibleAt?: number;
}

interface QueuedAppend {
  entries: Entry[];
  /** The latest value that the handler passed to `progress`. */
  report?: Payload;
  written: Promise<void>;
}

/**
 * Writes the journal of one delivery under its lease, one write at a time and in order, and keeps
 * `delivery.record` up to date. A write rejects with `LEASE_LOST` once the lease is lost or the
 * message is replaced.
 */
export class LeasedJournal {
  /**
   * The bytes of the payload and the journal. `add` counts an entry at once, before it is written.
   * When `write` reloads the record, this is reset to the stored size, and the entries that were
   * still queued then are left out of it.
   */
  size: number;
  private lastWrite: Promise<unknown> = Promise.resolve();
  /** Collects entries and progress until it is sent, so that they share one write. */
  private nextWrite?: QueuedAppend;

  constructor(
    private readonly delivery: Delivery,
    private readonly journalWriter: JournalWriter,
    private readonly clock: Clock,
    private readonly isWanted: () => boolean,
  ) {
    this.size = delivery.size + bytesBesidePayload(delivery.record);
  }

  /** Settles when every write that has been queued so far has finished. */
  flushed(): Promise<unknown> {
    return this.lastWrite;
  }

  /**
   * If the lease has expired by the clock, as after a freeze of the process, makes an empty write
   * that rejects if the lease is lost. Returns `undefined` if the lease has not expired.
   */
  confirmLease(): Promise<unknown> | undefined {
    return this.isInLease ? undefined : this.compareAndWrite(() => ({}));
  }

  add(entry: Entry): Promise<void> {
    const next = this.openWrite();
    this.size += sizeOf(entry);
    next.entries.push(entry);
    return next.written;
  }

  setProgress(report: Payload): Promise<void> {
    const next = this.openWrite();
    next.report = report;
    return next.written;
  }

  /**
   * Writes what `plan` returns, on condition that the record's `summary` is unchanged. After a
   * conflict it calls `plan` again with the record reloaded. Resolves to the write that applied, or
   * to `undefined` if `plan` returned nothing to write.
   */
  compareAndWrite(plan: () => ConditionalWrite | undefined): Promise<ConditionalWrite | undefined> {
    const { delivery } = this;
    const { record } = delivery;
    this.nextWrite = undefined;
    return this.enqueue(async () => {
      for (let planned = plan(); planned; planned = plan()) {
        const { entries = [], visibleAt } = planned;
        const summary = { ...record.summary, ...planned.summary, revision: unique() };
        const beginsWait = visibleAt !== undefined;
        if (beginsWait) delivery.beginCommit();
        const set = { summary, ...(beginsWait && { visibleAt, attempts: 0 }) };
        if (await this.write(entries, set, record.summary ?? null)) {
          for (const entry of entries) this.size += sizeOf(entry);
          return planned;
        }
        if (beginsWait) delivery.cancelCommit();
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
      written: this.enqueue(async () => {
        if (this.nextWrite === next) this.nextWrite = undefined;
        const { entries, report } = next;
        let isApplied = false;
        while (!isApplied) isApplied = await this.write(entries, { report });
      }),
    };
    this.nextWrite = next;
    return next;
  }

  private enqueue<T>(write: () => Promise<T>): Promise<T> {
    const written = this.lastWrite.then(write);
    written.catch(() => undefined);
    this.lastWrite = written;
    return written;
  }

  /**
   * Returns `false` if the write may not have applied. `delivery.record` has then been updated from
   * the stored record, and the caller can try again.
   */
  private async write(entries: Entry[], given: Partial<Amendment['set']>, seen?: Summary | null) {
    const { id, version, token, record } = this.delivery;
    const format = formatFor({ ...record, summary: given.summary ?? record.summary });
    // A finished step or wait resets the message's attempts, so only the current one counts.
    const advances = entries.some(({ kind }) => kind === 'step' || kind === 'wake');
    const set = { format, ...(advances && { attempts: 1 }), ...given };
    const amendment = { id, version, token, seen, entries, set };
    const answer = await this.journalWriter.write(amendment, this.isWanted);
    if (answer.status === 'applied' || this.hasBegunWait(answer, amendment)) {
      this.delivery.amended({ format, summary: set.summary ?? record.summary }, entries);
      if (advances) this.delivery.amended({ attempts: 1, lastError: null });
      return true;
    }
    const { stored } = answer;
    if (stored?.version !== version || stored.token !== token) throw LEASE_LOST;
    const { journal, summary, attempts, lastError } = stored;
    this.delivery.amended({ journal, summary, format: stored.format, attempts, lastError });
    this.size = this.delivery.size + bytesBesidePayload(stored);
    return false;
  }

  /**
   * Whether a write that suspends the message has applied, although its status is `unknown`. Such a
   * write is recognised by reading its `revision` back. But `notify` needs no lease, and may have
   * appended a notice with a new `revision` before that read. Only the holder can end a lease
   * before `leaseEnd`, so a lease that has ended early proves that the write applied.
   */
  private hasBegunWait(answer: AmendAnswer, { version, token, set }: Amendment): boolean {
    if (answer.status !== 'unknown' || set.visibleAt === undefined) return false;
    return answer.stored?.version === version && answer.stored.token !== token && this.isInLease;
  }
}
