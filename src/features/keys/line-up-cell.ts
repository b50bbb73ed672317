import type { Clock } from '../../core/clock.js';
import { cell, ownId } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Send } from './send.js';

/** A cell counts for this many milliseconds after it was written. */
const TERM = 1_000;

/**
 * The cell by which one process announces that it is lining up a topic's backlog of arrivals.
 * Without it, every process would read and write the same arrivals.
 *
 * The cell is only a hint. If its process crashes or has no free slot, another takes over when the
 * term ends, and two processes that line up together merely repeat each other's writes.
 */
export class LineUpCell {
  /** Whether another process held the cell when this process last read it. */
  wasHeldByOther = false;
  private readonly id: string;
  /** The cell as this process last wrote it. */
  private own?: MessageRecord;

  constructor(
    private readonly send: Send,
    private readonly clock: Clock,
    topic: string,
  ) {
    this.id = ownId('line-up', topic);
  }

  /** Reads the cell, and returns whether another process holds it. */
  async isHeldByOther(): Promise<boolean> {
    await this.read();
    return this.wasHeldByOther;
  }

  /** Takes or renews the cell. Returns `false` if another process holds it. */
  async take(): Promise<boolean> {
    if (this.own && this.own.dueAt - this.clock.now() > TERM / 2) return true;
    const seen = await this.read();
    if (this.wasHeldByOther) return false;
    const next = cell(this.id, {}, this.clock.now() + TERM);
    const isWritten = await this.swap(seen?.version ?? null, next);
    this.own = isWritten ? next : undefined;
    this.wasHeldByOther = !isWritten;
    return isWritten;
  }

  /** Deletes the cell, if this process holds it. */
  async release(): Promise<void> {
    const { own } = this;
    this.own = undefined;
    if (own) await this.swap(own.version, null);
  }

  private async read(): Promise<MessageRecord | null> {
    const stored = await this.send((storage, deadline) => storage.get(this.id, deadline));
    const timeLeft = (stored?.dueAt ?? 0) - this.clock.now();
    // A term that seems too long was written before the database's clock was set back.
    const isInTerm = timeLeft > 0 && timeLeft <= 2 * TERM;
    this.wasHeldByOther = isInTerm && stored?.version !== this.own?.version;
    return stored;
  }

  private swap(seen: string | null, next: MessageRecord | null): Promise<boolean> {
    return this.send((storage, deadline) => storage.swap(this.id, seen, next, deadline));
  }
}
