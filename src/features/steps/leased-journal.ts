import type { Clock } from '../../core/clock.js';
import { sizeOf, type Payload } from '../../core/message/bson.js';
import { unique } from '../../core/unique.js';
import type { Delivery } from '../../engine/delivery.js';
import type { AmendAnswer } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { formatFor } from '../../storage/formats.js';
import type { Entry, Summary } from '../../storage/journal.js';
import { bytesBeside } from './size-limits.js';
import { LOST, type JournalWriter } from './journal-writer.js';

/** A write that must not miss a notice or a child's end. */
export interface Guarded {
  entries?: Entry[];
  summary?: Omit<Summary, 'revision'>;
  /** Ends the lease: the message waits until then. */
  visibleAt?: number;
}

/**
 * The journal of one delivery, as the holder of its lease writes it: one write at a time, and in
 * order. Each rejects with `LOST` once the lease is gone, or the message is replaced.
 */
export class LeasedJournal {
  /** Of the message and its journal, with what is still on its way. */
  size: number;
  private last: Promise<unknown> = Promise.resolve();
  /** What will go together in the next write. */
  private gathering?: { entries: Entry[]; report?: Payload; written: Promise<void> };

  constructor(
    private readonly delivery: Delivery,
    private readonly journalWriter: JournalWriter,
    private readonly clock: Clock,
    private readonly isWanted: () => boolean,
  ) {
    this.size = delivery.size + bytesBeside(delivery.record);
  }

  /** Settles when all that was asked for so far is written. */
  flushed(): Promise<unknown> {
    return this.last;
  }

  /** If the lease has run out by now, as in a freeze, gives a write that shows whether it is still held. */
  doubt(): Promise<unknown> | undefined {
    return this.isInLease ? undefined : this.guarded(() => ({}));
  }

  add(entry: Entry): Promise<void> {
    const gathering = this.gather();
    this.size += sizeOf(entry);
    gathering.entries.push(entry);
    return gathering.written;
  }

  report(report: Payload): Promise<void> {
    const gathering = this.gather();
    gathering.report = report;
    return gathering.written;
  }

  /** Asks `plan` again, with the journal read anew, until its write applies. Gives what was written. */
  guarded(plan: () => Guarded | undefined): Promise<Guarded | undefined> {
    const { delivery } = this;
    const { record } = delivery;
    this.gathering = undefined;
    return this.enqueue(async () => {
      for (let planned; (planned = plan());) {
        const { entries = [], visibleAt } = planned;
        const summary = { ...record.summary, ...planned.summary, revision: unique() };
        const waits = visibleAt !== undefined;
        if (waits) delivery.beginCommit();
        const set = { summary, ...(waits && { visibleAt, attempts: 0 }) };
        if (await this.write(entries, set, record.summary ?? null)) {
          for (const entry of entries) this.size += sizeOf(entry);
          return planned;
        }
        if (waits) delivery.cancelCommit();
      }
      return undefined;
    });
  }

  private get isInLease(): boolean {
    return this.clock.latest() < this.delivery.leaseEnd;
  }

  private gather() {
    if (this.gathering) return this.gathering;
    const gathering: NonNullable<LeasedJournal['gathering']> = {
      entries: [],
      written: this.enqueue(async () => {
        if (this.gathering === gathering) this.gathering = undefined;
        const { entries, report } = gathering;
        while (!(await this.write(entries, { report })));
      }),
    };
    return (this.gathering = gathering);
  }

  private enqueue<T>(write: () => Promise<T>): Promise<T> {
    const written = this.last.then(write);
    written.catch(() => undefined);
    return (this.last = written);
  }

  /** Gives `false` if it may not have applied. The record is then as it was read afterwards. */
  private async write(entries: Entry[], given: Partial<Amendment['set']>, seen?: Summary | null) {
    const { id, version, token, record } = this.delivery;
    const format = formatFor({ ...record, summary: given.summary ?? record.summary });
    // What has finished gives the message all its attempts back, but for this one.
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
    if (stored?.version !== version || stored.token !== token) throw LOST;
    const { journal, summary, attempts, lastError } = stored;
    this.delivery.amended({ journal, summary, format: stored.format, attempts, lastError });
    this.size = this.delivery.size + bytesBeside(stored);
    return false;
  }

  /**
   * A notice may have followed the write that began a wait, so that its result is unknown. But only
   * its holder can end a lease before its time, so a lease that has ended shows that it applied.
   */
  private hasBegunWait(answer: AmendAnswer, { version, token, set }: Amendment): boolean {
    if (answer.status !== 'unknown' || set.visibleAt === undefined) return false;
    return answer.stored?.version === version && answer.stored.token !== token && this.isInLease;
  }
}
