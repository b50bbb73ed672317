import type { Clock, Timer } from '../../../core/clock.js';
import { PAUSED_UNTIL } from '../../../core/terms/start.js';
import type { Outcome } from '../../../engine/outcome.js';
import type { Entry } from '../../../storage/journal.js';
import type { MessageRecord } from '../../../storage/record.js';
import type { ConditionalWrite, LeasedJournal } from '../leased-journal.js';

/** A wait that is not over. */
export interface PendingWait {
  name: string;
  kind: 'sleep' | 'waitFor' | 'children';
  /** When the wait ends at the latest. It is `Infinity` for children. */
  until: number;
  isOver(): boolean;
  /** Returns when the message must wake if it is suspended now. */
  wakesAt(): number;
  /** Returns the entries that must be written with the suspension. */
  entries(): Entry[];
}

/** The time between two tries of a step. `holds` is that of the `SnoozeError` that began it. */
export interface RetryDelay {
  until: number;
  holds?: 'topic';
}

type Resumable<T> = T & { resume(): void };

/** What the suspender needs to know of the call that it belongs to. */
interface Call {
  /** Whether the call is failing or over, so that nothing may go on. */
  isStopping(): boolean;
  /** Whether the handler has ended, so that an open `sleep` or `waitFor` is dropped. */
  hasHandlerEnded(): boolean;
  onChange(): void;
}

/**
 * Keeps the wait and the retry delays of one call. While the call goes on, each ends at its time.
 * When nothing else is left, `suspend` stores when the earliest ends, and gives up the lease.
 */
export class Suspender {
  /** Set while a suspension is being written. Nothing may start or go on until that has failed. */
  writing?: Promise<unknown>;
  private wait?: Resumable<PendingWait>;
  private readonly delays = new Set<Resumable<RetryDelay>>();
  private timer?: Timer;

  constructor(
    private readonly record: MessageRecord,
    private readonly journal: LeasedJournal,
    private readonly clock: Clock,
    private readonly call: Call,
  ) {}

  get delayCount(): number {
    return this.delays.size;
  }

  /** The wait that is not over, even if it has been dropped. */
  get pendingWait(): PendingWait | undefined {
    return this.wait;
  }

  /** Whether the message must wake again to go on. */
  get isNeeded(): boolean {
    return this.delays.size > 0 || this.activeWait !== undefined;
  }

  /** Resolves when the wait is over. If the message is suspended first, it never settles. */
  untilOver(wait: PendingWait): Promise<void> {
    return new Promise((resume) => {
      this.wait = { ...wait, resume };
      this.resumeDue();
    });
  }

  /** Like `untilOver`, for a retry delay. */
  untilRetry(delay: RetryDelay): Promise<void> {
    return new Promise((resume) => {
      this.delays.add({ ...delay, resume });
      this.resumeDue();
    });
  }

  /** Lets the wait and the delays go on that are over, and sets a timer for the next of them. */
  resumeDue(): void {
    this.stopTimer();
    this.call.onChange();
    if (this.writing || this.call.isStopping()) return;
    const now = this.clock.now();
    if (this.activeWait?.isOver()) {
      this.activeWait.resume();
      this.wait = undefined;
    }
    for (const delay of this.delays) {
      if (delay.until > now) continue;
      this.delays.delete(delay);
      delay.resume();
    }
    const next = Math.min(this.activeWait?.until ?? Infinity, this.firstDelay?.until ?? Infinity);
    if (next < Infinity) this.timer = this.clock.after(next - now, () => this.resumeDue());
  }

  /** Returns the outcome of the call, or `undefined` if the call turns out to have more to do. */
  async suspend(): Promise<Outcome | undefined> {
    const writing = this.journal.compareAndWrite(() => this.plan());
    this.writing = writing;
    const at = (await writing)?.visibleAt;
    if (at !== undefined) {
      const holds = [...this.delays].find((delay) => delay.holds)?.holds;
      return { kind: 'snooze', at, isWritten: true, ...(holds && { holds }) };
    }
    this.writing = undefined;
    this.resumeDue();
    return undefined;
  }

  stopTimer(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }

  private get activeWait(): Resumable<PendingWait> | undefined {
    const isDropped = this.wait?.kind !== 'children' && this.call.hasHandlerEnded();
    return isDropped ? undefined : this.wait;
  }

  private get firstDelay(): RetryDelay | undefined {
    let first: RetryDelay | undefined;
    for (const delay of this.delays) if (!first || delay.until < first.until) first = delay;
    return first;
  }

  private plan(): ConditionalWrite | undefined {
    const wait = this.activeWait;
    const retryAt = this.firstDelay?.until;
    const isRetryDue = retryAt !== undefined && retryAt <= this.clock.now();
    if (this.call.isStopping() || !this.isNeeded || isRetryDue || wait?.isOver()) return undefined;
    return {
      entries: wait?.entries(),
      summary: { waiting: wait?.name, retryAt },
      // A wait gives the message all its attempts back. A retry delay only gives back the one that
      // this call has used, as a snooze does.
      attempts: wait ? 0 : Math.max(0, this.record.attempts - 1),
      visibleAt: wakeTime(Math.min(wait?.wakesAt() ?? Infinity, retryAt ?? Infinity)),
    };
  }
}

/** A `visibleAt` of `PAUSED_UNTIL` means paused, and a later one dead, so it must be earlier. */
export function wakeTime(wanted: number): number {
  return Math.min(PAUSED_UNTIL - 1, wanted);
}
