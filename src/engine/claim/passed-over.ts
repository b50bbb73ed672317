import { backoff } from '../../core/retry.js';
import type { StorageHealth } from '../../requests/storage-health.js';
import type { RecordVersion } from '../../storage/storage.js';

const PAUSE = {
  locked: { delay: 1_000, maxDelay: 4_000 },
  refused: { delay: 1_000, maxDelay: 60_000 },
};
/** Finding a locked record again takes time, so the more there are, the longer each is left. */
const PAUSE_PER_RECORD = 50;
const REMEMBER_FOR = 60_000;
/** Each claim names them all. With more than this, the trouble is not that of single records. */
const MAX_RECORDS = 5_000;
const OVERFLOW = `lease ${MAX_RECORDS} due messages`;

interface Entry extends RecordVersion {
  times: number;
  until: number;
}

/** Due records that a claim could not lease, and that later claims look past for a while. */
export class PassedOver {
  private readonly entries = new Map<string, Entry>();

  constructor(private readonly storageHealth: StorageHealth) {}

  /** With no `refusal`, it is locked. Gives whether the next claim will now get further. */
  add(record: RecordVersion & { topic: string }, refusal: unknown, now: number): boolean {
    const { id, version } = record;
    const known = this.entries.get(id);
    if (!known && this.entries.size >= MAX_RECORDS) {
      this.storageHealth.failed(OVERFLOW, refusal ?? 'open transactions have locked them.');
      return false;
    }
    const same = known?.version === version ? known : undefined;
    if (same && same.until > now) return false;

    const times = (same?.times ?? 0) + 1;
    const pause = backoff(refusal === undefined ? PAUSE.locked : PAUSE.refused, times);
    const until = now + pause + PAUSE_PER_RECORD * this.entries.size;
    this.entries.set(id, { id, version, times, until });
    if (refusal !== undefined && times === 1) {
      this.storageHealth.report('claim a message', refusal);
      this.storageHealth.parked('claim it', record, refusal);
    }
    return true;
  }

  at(now: number): RecordVersion[] {
    return [...this.entries.values()].filter(({ until }) => until > now);
  }

  forget(now: number): void {
    for (const [id, { until }] of this.entries) {
      if (now - until > REMEMBER_FOR && this.entries.delete(id))
        this.storageHealth.settled(OVERFLOW);
    }
  }
}
