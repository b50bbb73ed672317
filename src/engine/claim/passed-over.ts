import { backoff } from '../../core/retry.js';
import type { StorageHealth } from '../../requests/storage-health.js';
import type { RecordVersion } from '../../storage/storage.js';

/** How long claims skip a record. The time grows whenever the same version is passed over again. */
const BACKOFF = {
  locked: { delay: 1_000, maxDelay: 4_000 },
  refused: { delay: 1_000, maxDelay: 60_000 },
};
/**
 * A record is skipped for its `BACKOFF`, plus this many milliseconds for each record that is
 * already remembered. A claim loses time on every locked record that it tries again, so the more
 * there are, the less often each is tried.
 */
const DELAY_PER_RECORD = 50;
const REMEMBER_FOR = 60_000;
/**
 * The most records to remember, since each claim lists all those that are being skipped. With more
 * than this, the problem is not one of single records, and it counts against the process's health.
 */
const MAX_RECORDS = 5_000;
const OVERFLOW_ACTION = `lease ${MAX_RECORDS} due messages`;

interface SkippedRecord extends RecordVersion {
  times: number;
  until: number;
}

/**
 * Remembers the due records that a claim could not lease, because they were locked or the database
 * refused the write, so that later claims skip them for a while.
 */
export class PassedOver {
  private readonly entries = new Map<string, SkippedRecord>();

  constructor(private readonly storageHealth: StorageHealth) {}

  /**
   * Adds a record. `refusal` is the database's error, or `undefined` if the record is locked.
   * Returns whether the next claim will skip a record that this claim did not.
   */
  add(record: RecordVersion & { topic: string }, refusal: unknown, now: number): boolean {
    const { id, version } = record;
    const known = this.entries.get(id);
    if (!known && this.entries.size >= MAX_RECORDS) {
      this.storageHealth.failed(OVERFLOW_ACTION, refusal ?? 'open transactions have locked them.');
      return false;
    }
    const same = known?.version === version ? known : undefined;
    if (same && same.until > now) return false;

    const times = (same?.times ?? 0) + 1;
    const skipFor = backoff(refusal === undefined ? BACKOFF.locked : BACKOFF.refused, times);
    const until = now + skipFor + DELAY_PER_RECORD * this.entries.size;
    this.entries.set(id, { id, version, times, until });
    // Report a refusal only the first time that this version is passed over, and never report a
    // lock. The `parked` event tells the app which message cannot be written and will be tried
    // again later. It is the same event as for a parked outcome, but `Settler` is not involved.
    if (refusal !== undefined && times === 1) {
      this.storageHealth.emitError('claim a message', refusal);
      this.storageHealth.emitParked('claim it', record, refusal);
    }
    return true;
  }

  toSkip(now: number): RecordVersion[] {
    return [...this.entries.values()].filter(({ until }) => until > now);
  }

  forgetOld(now: number): void {
    for (const [id, { until }] of this.entries) {
      if (now - until > REMEMBER_FOR) {
        this.entries.delete(id);
        this.storageHealth.clear(OVERFLOW_ACTION);
      }
    }
  }
}
