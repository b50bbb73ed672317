import type { Clock } from '../../../core/clock.js';
import { PitstopValidationError } from '../../../core/errors.js';
import { checkKeys } from '../../../core/input/known-keys.js';
import { parseId } from '../../../core/message/id.js';
import { fromValue } from '../../../core/message/payload.js';
import { show } from '../../../core/message/show.js';
import { addDuration } from '../../../core/schedule/duration.js';
import { parseInstant } from '../../../core/schedule/instant.js';
import type { ChildOutcome, Notice, WaitOptions } from '../../../handlers/step-context.js';
import {
  endOf,
  entriesOf,
  type Entry,
  type WaitEntry,
  type WakeEntry,
} from '../../../storage/journal.js';
import type { MessageRecord } from '../../../storage/record.js';
import { nextChildCheckAt, outcomesOf, type ChildWriter } from '../children/child-writer.js';
import { tooLargeMessage } from '../size-limits.js';
import type { StepExecution } from './step-execution.js';
import type { PendingWait } from './suspender.js';

type WaitCondition = Pick<WaitEntry, 'until' | 'notices' | 'children'>;

/**
 * Implements `sleep`, `waitFor` and `children` for one call of a handler. Each returns its result
 * from the journal if an earlier call got past it.
 */
export class Waits {
  private readonly record: MessageRecord;
  private readonly clock: Clock;

  constructor(
    private readonly execution: StepExecution,
    private readonly childWriter: ChildWriter,
  ) {
    this.record = execution.delivery.record;
    this.clock = execution.services.clock;
  }

  async sleep(name: string, length: unknown): Promise<void> {
    const until = this.execution.validate(`The sleep ${show(name)}`, () => {
      if (!('until' in Object(length))) return addDuration(this.clock.now(), length, 'length');
      checkKeys(length, ['until'], 'sleep option');
      return parseInstant((length as { until: unknown }).until, 'until');
    });
    await this.awaitEndOf(await this.prepareWait(name, { until }));
  }

  async waitFor(name: string, options: WaitOptions): Promise<Notice | null> {
    const condition = this.execution.validate(`The waitFor ${show(name)}`, () =>
      parseWait(name, options, this.clock.now()),
    );
    return noticeOf(this.record, await this.awaitEndOf(await this.prepareWait(name, condition)));
  }

  async children(name: string, entries: unknown): Promise<ChildOutcome[]> {
    const { execution, record, childWriter } = this;
    const subject = `The children ${show(name)}`;
    const known = await this.findWait(name);
    // The order is: write the wait entry, store the children, and suspend the message, which sets
    // `summary.waiting`. A crash can follow the first write, so `known` alone proves nothing. All
    // children were stored if the message has suspended at this wait, or if all have ended.
    const areStored =
      known && (record.summary!.waiting === name || endOf(record, known).at < Infinity);
    const writes = areStored
      ? []
      : execution.validate(subject, () => childWriter.plan(record, name, entries));
    if (known && !areStored && known.children !== writes.length) {
      execution.refuse(
        `${subject} are not as many as in an earlier call. Make their list in a step.`,
      );
    }
    const wait = await this.prepareWait(name, { children: known?.children ?? writes.length });
    if (writes.length > 0) {
      // Set `hasChildren` before storing them, so that a removal of this message looks for them.
      const plan = () => ({ entries: this.unlessWritten(wait), summary: { hasChildren: true } });
      await execution.awaitWrite(execution.journal.compareAndWrite(plan));
      await execution.awaitWrite(childWriter.store(record, name, writes));
    }
    await this.awaitEndOf(wait);
    const outcomes = outcomesOf(record, name);
    return (
      outcomes ??
      execution.refuse(
        tooLargeMessage(`A result of the children ${show(name)}`, execution.services.maxSize),
      )
    );
  }

  /** Returns the entry that an earlier call wrote for the wait of this name, if any. */
  private async findWait(name: string): Promise<WaitEntry | undefined> {
    const { execution } = this;
    // A wait that an earlier call got past must wait for no write, or it would lose its position
    // among the recorded results.
    if (!execution.results.isRecorded(name)) {
      void execution.failures.beforeGoingOn();
      // The previous wait may have received a notice. Its wake entry must be in the journal first,
      // or this wait could receive the same notice.
      await execution.awaitWrite(execution.journal.flushed());
    }
    return entriesOf(this.record, 'wait', name)[0];
  }

  /**
   * Returns the entry for a wait, without writing it. If an earlier call reached the wait, its
   * entry is returned, so the wait keeps its original condition.
   */
  private async prepareWait(name: string, condition: WaitCondition): Promise<WaitEntry> {
    const known = await this.findWait(name);
    if (known && kindOf(known) !== kindOf(condition)) {
      this.execution.refuse(
        `The name ${show(name)} was that of another kind of wait in an earlier call. Give this one a new name.`,
      );
    }
    const wait: WaitEntry = known ?? { kind: 'wait', name, at: this.clock.now(), ...condition };
    if (!known) this.execution.requireRoom(`The wait ${show(name)}`, wait);
    return wait;
  }

  /**
   * Resolves to the wake entry when the wait is over. Usually the message is suspended before that,
   * so this never settles, and a later call of the handler gets past the wait.
   */
  private async awaitEndOf(wait: WaitEntry): Promise<WakeEntry> {
    const { execution } = this;
    const recorded = this.storedWakeOf(wait);
    if (recorded) {
      await execution.results.recorded(wait.name);
      return recorded;
    }
    if (!this.wakeIfOver(wait)) {
      // The write that suspends the message normally adds the wait entry, but it comes only after
      // the running steps have finished. So write the entry first. If one of those steps fails or
      // the process dies, the retry then keeps this `until`, and does not start the time again.
      if (execution.hasOpenSteps) {
        for (const entry of this.unlessWritten(wait)) {
          await execution.awaitWrite(execution.journal.add(entry));
        }
      }
      await execution.suspender.untilOver(this.toPending(wait));
    }
    return this.recordEnd(wait);
  }

  private async recordEnd(wait: WaitEntry): Promise<WakeEntry> {
    const { execution } = this;
    const { journal, results } = execution;
    const wake = this.wakeIfOver(wait)!;
    execution.failures.noteResult(wait.name);
    if (wait.notices && wake.notice === undefined) {
      // The `waitFor` seems to have timed out, but a notice that came in time may have been stored
      // since the claim. A conditional write detects that.
      const plan = () => {
        if (this.storedWakeOf(wait)) return undefined;
        return { entries: [...this.unlessWritten(wait), this.wakeIfOver(wait) ?? wake] };
      };
      await execution.awaitWrite(results.next(journal.compareAndWrite(plan)));
      return this.storedWakeOf(wait)!;
    }
    for (const entry of this.unlessWritten(wait)) void journal.add(entry);
    const written = journal.add(wake);
    // If no step races with the wait, a later call would reach the same result, so the handler
    // need not wait for this write.
    await execution.awaitWrite(results.next(execution.hasOpenSteps ? written : undefined));
    return wake;
  }

  private toPending(wait: WaitEntry): PendingWait {
    return {
      name: wait.name,
      kind: kindOf(wait),
      until: wait.until ?? Infinity,
      isOver: () => this.wakeIfOver(wait) !== undefined,
      wakesAt: () => wait.until ?? nextChildCheckAt(wait, this.clock.now()),
      entries: () => this.unlessWritten(wait),
    };
  }

  private storedWakeOf({ name }: WaitEntry): WakeEntry | undefined {
    return entriesOf(this.record, 'wake', name)[0];
  }

  private wakeIfOver(wait: WaitEntry): WakeEntry | undefined {
    const { at, notice } = endOf(this.record, wait);
    const now = this.clock.now();
    const isOver = notice ?? (wait.children === undefined ? at <= now : at < Infinity);
    if (!isOver) return undefined;
    return { kind: 'wake', name: wait.name, at: now, ...(notice && { notice: notice.id }) };
  }

  /** Returns `[wait]`, or no entries if the journal already has that wait. */
  private unlessWritten(wait: WaitEntry): Entry[] {
    return entriesOf(this.record, 'wait', wait.name).length > 0 ? [] : [wait];
  }
}

/** Returns what a `waitFor` returns for this wake entry. */
export function noticeOf(record: MessageRecord, wake: WakeEntry): Notice | null {
  if (wake.notice === undefined) return null;
  const notice = entriesOf(record, 'notice').find(({ id }) => id === wake.notice);
  return notice ? { name: notice.name, value: fromValue(notice) } : null;
}

function kindOf({ children, notices }: WaitCondition): PendingWait['kind'] {
  if (children !== undefined) return 'children';
  return notices ? 'waitFor' : 'sleep';
}

function parseWait(name: string, options: WaitOptions | undefined, now: number): WaitCondition {
  checkKeys(options ?? {}, ['timeout', 'notices'], 'waitFor option');
  const { timeout, notices = [name] } = options ?? {};
  if (timeout === undefined) {
    throw new PitstopValidationError("It needs a `timeout`, as in { timeout: '3 days' }.");
  }
  if (!Array.isArray(notices) || notices.length === 0) {
    throw new PitstopValidationError(
      `\`notices\` must be a list such as ['paid']; got ${show(notices)}.`,
    );
  }
  return {
    until: addDuration(now, timeout, 'timeout'),
    notices: notices.map((each) => parseId(each, 'a name')),
  };
}
