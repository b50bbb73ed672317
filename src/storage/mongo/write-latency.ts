/**
 * The bounds of the milliseconds that a write is allowed for each of its records. `max` limits how
 * long a lock can go unnoticed.
 */
const MS_PER_RECORD = { min: 0.5, max: 6 };
/** A write may take this many times as long as recent writes before it counts as locked. */
const SAFETY_FACTOR = 3;
/** The fixed cost of a request is about that of writing this many records. */
const REQUEST_COST = 50;
/** With each write, the estimate for one record falls to no less than this share of itself. */
const PER_RECORD_DECAY = 0.9;

/**
 * Estimates how long a write takes on this server when nothing is locked, including its wait for a
 * majority. A write that takes much longer than the estimate is assumed to wait for a lock.
 */
export class WriteLatency {
  /** The milliseconds that a whole write has recently taken. */
  private baseline = 0;
  /**
   * The milliseconds to allow for each record. With a fixed allowance, every large write to a busy
   * server would time out as if it were locked, and its retries would make the server busier.
   */
  private perRecord = 0;

  /**
   * Updates the estimate after a write. A write that changes nothing is quick on any server, so one
   * quick write can at most halve the baseline.
   */
  addSample(elapsed: number, records: number): void {
    this.baseline = Math.max(elapsed, this.baseline / 2);
    const cost = Math.min(MS_PER_RECORD.max, (SAFETY_FACTOR * elapsed) / (records + REQUEST_COST));
    this.perRecord = Math.max(cost, this.perRecord * PER_RECORD_DECAY);
  }

  /** Replaces the baseline with the duration of a write that cannot have waited for a lock. */
  setBaseline(elapsed: number): void {
    this.baseline = elapsed;
  }

  /** Returns the `maxTimeMS` for a write of so many records that may wait `lockWait` for a lock. */
  timeLimit(lockWait: number, records: number): number {
    const perRecord = Math.max(MS_PER_RECORD.min, this.perRecord);
    return Math.ceil(lockWait + SAFETY_FACTOR * this.baseline + perRecord * records);
  }
}
