import type { Deadline } from '../../core/deadline.js';
import type { Warn } from '../../core/warnings.js';
import type { CommitHook, Ending, Scope } from '../../engine/pipeline.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { cell, ownId } from '../../storage/own-record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';
import { wakeMarkOf } from './wake-mark.js';

export function holdIdOf(topic: string): string {
  return ownId('hold', topic);
}

export interface Hold {
  until: number;
  /** When the hold's cell was last known to be stored. It is unset until the cell is written. */
  confirmedAt?: number;
}

/**
 * The topic holds that this process knows of. As a commit hook, it also stores the hold that a
 * snooze with `holds: 'topic'` begins. A hold is stored as a cell under its topic. The storage
 * contract has each claim return that cell in `met`, without leasing it, so other processes learn
 * of the hold without an extra request.
 */
export class TopicHolds implements CommitHook {
  private readonly holds = new Map<string, Hold>();

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly warn: Warn,
  ) {}

  get now(): number {
    return this.requests.clock.now();
  }

  /** Returns the topics that this process has seen held, and whose cells may still be stored. */
  topics(): string[] {
    return [...this.holds.keys()];
  }

  /** Returns the hold of a topic, unless it has none or the hold has ended. */
  activeFor(topic: string): Hold | undefined {
    const hold = this.holds.get(topic);
    return hold && hold.until > this.now ? hold : undefined;
  }

  /** Remembers a hold, unless one that ends later is already known. */
  add(topic: string, hold: Hold): void {
    if (hold.until >= (this.holds.get(topic)?.until ?? 0)) this.holds.set(topic, hold);
  }

  forgetIfEnded(topic: string): void {
    if (!this.activeFor(topic)) this.holds.delete(topic);
  }

  /** Reads the cell again, since another process may have ended the hold with `resume`. */
  async confirm(topic: string): Promise<void> {
    const known = this.holds.get(topic);
    const stored = await this.requests.send((storage, deadline) =>
      storage.get(holdIdOf(topic), deadline),
    );
    // If a handler in this process began a new hold during the read, the answer is out of date.
    if (this.holds.get(topic) !== known) return;
    this.holds.delete(topic);
    if (stored) this.add(topic, { until: stored.dueAt, confirmedAt: this.now });
  }

  /**
   * Writes the cell of each new hold before the snooze's own outcome is written. A crash between
   * the two writes then repeats the message, and does not lose the hold.
   */
  before(endings: readonly Ending[], { deadline }: Scope): Promise<void> | undefined {
    const ends = new Map<string, number>();
    for (const { delivery, outcome } of endings) {
      if (outcome.kind !== 'snooze' || !outcome.holds) continue;
      const { topic } = delivery.record;
      ends.set(topic, Math.max(ends.get(topic) ?? 0, outcome.at));
    }
    return ends.size > 0 ? this.writeAll(ends, deadline) : undefined;
  }

  /** Deletes the cell of a hold whose time is up. It never rejects. */
  async deleteIfEnded(topic: string): Promise<void> {
    const id = holdIdOf(topic);
    this.forgetIfEnded(topic);
    try {
      await this.requests.send(async (storage, deadline) => {
        const [stored] = await storage.peek({ ids: [id] }, deadline);
        if (!stored || stored.dueAt > this.now) return;
        await storage.swap(id, stored.version, null, deadline);
      });
    } catch (error) {
      this.requests.storageHealth.emitError('end a hold', error);
    }
  }

  /** For `resume`: ends the hold of a topic in every process. */
  async end(topic: string): Promise<void> {
    const { callLimiter } = this;
    const id = holdIdOf(topic);
    const action = 'end the hold of the topic';
    const wasStored =
      this.requests.storage.supports.extension &&
      (await callLimiter.use('change', action, async (storage, _, deadline) => {
        if (!(await storage.get(id, deadline))) return false;
        await storage.remove([id], undefined, deadline);
        return true;
      }));
    this.holds.delete(topic);
    if (!wasStored) return;

    // The other processes must be woken to notice this.
    await callLimiter.extend('`resume` of a hold');
    await callLimiter.use('change', action, (storage, now, deadline) => {
      const record = wakeMarkOf(topic, now);
      return storage.put([{ record, ifExists: 'replace', fresh: false }], now, undefined, deadline);
    });
  }

  private async writeAll(ends: Map<string, number>, deadline?: Deadline): Promise<void> {
    if (!this.requests.storage.supports.extension) {
      return this.warn(
        "`holds: 'topic'` holds back only this process, as this backend lacks the extended format.",
      );
    }
    // On PostgreSQL, a claim reports no cell until the table has the optional columns and indexes
    // of the contract's `Extension`. `extend` waits until they have been added.
    await this.callLimiter.extend("`holds: 'topic'`");
    for (const [topic, until] of ends) {
      await this.write(topic, until, deadline);
      this.add(topic, { until, confirmedAt: this.now });
    }
  }

  /** Stores the cell of a hold, unless the stored one already lasts at least as long. */
  private async write(topic: string, until: number, deadline?: Deadline): Promise<void> {
    const { storage } = this.requests;
    const id = holdIdOf(topic);
    const attempt = async () => {
      const seen = await storage.get(id, deadline);
      if (seen && seen.dueAt >= until) return;
      const next = cell(id, {}, until, topic);
      const isWritten = await storage.swap(id, seen?.version ?? null, next, deadline);
      return isWritten ? undefined : CONFLICT;
    };
    await retryOnConflict(attempt, () => throwKeptChanging(id));
  }
}
