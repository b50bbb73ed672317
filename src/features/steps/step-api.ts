import type { Clock } from '../../core/clock.js';
import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { decodePayload, encodePayload, sizeOf } from '../../core/message/bson.js';
import { parseId } from '../../core/message/id.js';
import { fromValue, toValue } from '../../core/message/payload.js';
import { show } from '../../core/message/show.js';
import { addDuration } from '../../core/schedule/duration.js';
import { parseInstant } from '../../core/schedule/instant.js';
import { PAUSED_UNTIL } from '../../core/terms/start.js';
import { digestOf } from '../../core/unique.js';
import type { DeliveryContext } from '../../engine/route.js';
import type {
  ChildOutcome,
  Notice,
  StepContext,
  StepDetails,
  WaitOptions,
} from '../../handlers/step-context.js';
import { distinctByName } from '../../producer/journal.js';
import {
  endOf,
  entriesOf,
  type Entry,
  type StepEntry,
  type WaitEntry,
  type WakeEntry,
} from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { nextChildCheckAt, outcomesOf, type ChildWriter } from './child-writer.js';
import type { RequestSuspend, StepExecution } from './step-execution.js';
import { MAX_STEPS, tooLargeMessage } from './size-limits.js';

type WaitCondition = Pick<WaitEntry, 'until' | 'notices' | 'children'>;

/**
 * Implements `step`, `sleep`, `waitFor`, `children` and `progress` for one call of a handler. Each
 * step or wait returns its result from the journal if an earlier call finished it.
 */
export class StepApi {
  private readonly finished: Map<string, StepEntry>;
  private stepCount: number;

  constructor(
    private readonly execution: StepExecution,
    private readonly record: MessageRecord,
    private readonly clock: Clock,
    private readonly childWriter: ChildWriter,
    private readonly maxSize: number,
  ) {
    this.finished = new Map(
      distinctByName(entriesOf(record, 'step')).map((step) => [step.name, step]),
    );
    this.stepCount = this.finished.size;
  }

  context(): Omit<StepContext, keyof DeliveryContext> {
    const { execution } = this;
    return {
      step: <T>(given: string, work: (step: StepDetails) => T) =>
        execution.runStep(given, (name) => this.step(name, work) as Promise<Awaited<T>>),
      sleep: (given, length) =>
        execution.runWait('sleep', given, (name, requestSuspend) =>
          this.sleep(name, length, requestSuspend),
        ),
      waitFor: <T>(given: string, options: WaitOptions) =>
        execution.runWait(
          'waitFor',
          given,
          (name, requestSuspend) =>
            this.waitFor(name, options, requestSuspend) as Promise<Notice<T> | null>,
        ),
      children: <T>(given: string, entries: unknown) =>
        execution.runWait(
          'children',
          given,
          (name, requestSuspend) =>
            this.children(name, entries, requestSuspend) as Promise<ChildOutcome<T>[]>,
        ),
      progress: (value) => this.progress(value),
    };
  }

  private async step(name: string, work: (step: StepDetails) => unknown): Promise<unknown> {
    const { execution } = this;
    const finished = this.finished.get(name);
    if (finished) return fromValue(finished);
    const subject = `The step ${show(name)}`;
    if (typeof work !== 'function') {
      execution.refuse(`${subject} needs a function, as in step(name, () => work()).`);
    }
    if (this.stepCount >= MAX_STEPS) {
      execution.refuse(
        `${subject} is past the 1,000 steps that one message may have. Give the rest to \`children\`.`,
      );
    }
    this.stepCount++;
    // If the lease has expired, another process may have claimed the message and run this step.
    const confirming = execution.journal.confirmLease();
    if (confirming) await execution.awaitWrite(confirming);
    const deliveryKey = `${this.record.version}:${digestOf(name)}`;
    const result = await execution.runInsideStep(name, () => work({ deliveryKey }));
    const value = execution.validate(subject, () => toValue(result, this.maxSize, 'result'));
    const entry: StepEntry = { kind: 'step', name, at: this.clock.now(), ...value };
    this.requireRoom(`The result of the step ${show(name)}`, entry);
    await execution.awaitWrite(execution.journal.add(entry));
    // Return the result as a later call will read it from the journal, so all calls see the same.
    return typeof value.value === 'object'
      ? fromValue(decodePayload(encodePayload(value))!)
      : fromValue(value);
  }

  private async sleep(
    name: string,
    length: unknown,
    requestSuspend: RequestSuspend,
  ): Promise<void> {
    const until = this.execution.validate(`The sleep ${show(name)}`, () => {
      if (!('until' in Object(length))) return addDuration(this.clock.now(), length, 'length');
      checkKeys(length, ['until'], 'sleep option');
      return parseInstant((length as { until: unknown }).until, 'until');
    });
    await this.awaitEndOf(await this.prepareWait(name, { until }), requestSuspend);
  }

  private async waitFor(
    name: string,
    options: WaitOptions,
    requestSuspend: RequestSuspend,
  ): Promise<Notice | null> {
    const condition = this.execution.validate(`The waitFor ${show(name)}`, () =>
      parseWait(name, options, this.clock.now()),
    );
    const wake = await this.awaitEndOf(await this.prepareWait(name, condition), requestSuspend);
    if (wake.notice === undefined) return null;
    const notice = entriesOf(this.record, 'notice').find(({ id }) => id === wake.notice);
    return notice ? { name: notice.name, value: fromValue(notice) } : null;
  }

  private async children(
    name: string,
    entries: unknown,
    requestSuspend: RequestSuspend,
  ): Promise<ChildOutcome[]> {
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
    await this.awaitEndOf(wait, requestSuspend);
    const outcomes = outcomesOf(record, name);
    return (
      outcomes ??
      execution.refuse(tooLargeMessage(`A result of the children ${show(name)}`, this.maxSize))
    );
  }

  private progress(given: unknown): Promise<void> {
    const { execution } = this;
    if (execution.hasEnded) return Promise.resolve();
    const report = execution.validate('The progress', () => toValue(given, this.maxSize, 'value'));
    if (execution.journal.size + sizeOf(report) > this.maxSize) {
      execution.refuse(tooLargeMessage('The progress', this.maxSize));
    }
    return execution.awaitWrite(execution.journal.setProgress(report)).catch(() => undefined);
  }

  /** Returns the entry that an earlier call wrote for the wait of this name, if any. */
  private async findWait(name: string): Promise<WaitEntry | undefined> {
    // The previous wait may have received a notice. Its wake entry must be in the journal first, or
    // this wait could receive the same notice.
    await this.execution.awaitWrite(this.execution.journal.flushed());
    return entriesOf(this.record, 'wait', name)[0];
  }

  /**
   * Returns the entry for a wait, without writing it. If an earlier call reached the wait, its
   * entry is returned, so the wait keeps its original condition.
   */
  private async prepareWait(name: string, condition: WaitCondition): Promise<WaitEntry> {
    const known = await this.findWait(name);
    const kindOf = ({ children, notices }: WaitCondition) =>
      children === undefined ? Boolean(notices) : 'children';
    if (known && kindOf(known) !== kindOf(condition)) {
      this.execution.refuse(
        `The name ${show(name)} was that of another kind of wait in an earlier call. Give this one a new name.`,
      );
    }
    const wait: WaitEntry = known ?? { kind: 'wait', name, at: this.clock.now(), ...condition };
    if (!known) this.requireRoom(`The wait ${show(name)}`, wait);
    return wait;
  }

  /**
   * Resolves to the wake entry if the wait is over. Otherwise it asks the execution to suspend the
   * message and usually never settles, and a later call of the handler gets past the wait.
   */
  private async awaitEndOf(wait: WaitEntry, requestSuspend: RequestSuspend): Promise<WakeEntry> {
    const { execution, record, clock } = this;
    const { journal } = execution;
    const { name } = wait;
    const storedWake = () => entriesOf(record, 'wake', name)[0];
    const wakeIfOver = (): WakeEntry | undefined => {
      const { at, notice } = endOf(record, wait);
      const now = clock.now();
      const isOver = notice ?? (wait.children === undefined ? at <= now : at < Infinity);
      return isOver
        ? { kind: 'wake', name, at: now, ...(notice && { notice: notice.id }) }
        : undefined;
    };
    if (!storedWake() && !wakeIfOver()) {
      // The write that suspends the message normally adds the wait entry, but it comes only after
      // the steps in flight have finished. So write the entry first. If one of those steps fails or
      // the process dies, the retry then keeps this `until`, and does not start the time again.
      if (execution.hasStepsInFlight) {
        for (const entry of this.unlessWritten(wait)) {
          await execution.awaitWrite(journal.add(entry));
        }
      }
      const plan = () => {
        if (wakeIfOver()) return undefined;
        // A `visibleAt` of `PAUSED_UNTIL` means paused, and a later one means dead, so even the
        // longest wait must end before that.
        const visibleAt = Math.min(
          PAUSED_UNTIL - 1,
          wait.until ?? nextChildCheckAt(wait, clock.now()),
        );
        return { entries: this.unlessWritten(wait), summary: { waiting: name }, visibleAt };
      };
      await requestSuspend({
        suspend: async () => (await journal.compareAndWrite(plan))?.visibleAt,
      });
    }
    if (storedWake()) return storedWake()!;
    const wake = wakeIfOver()!;
    if (wait.notices && wake.notice === undefined) {
      // The `waitFor` seems to have timed out, but a notice that came in time may have been stored
      // since the claim. A conditional write detects that.
      await execution.awaitWrite(
        journal.compareAndWrite(() =>
          storedWake() ? undefined : { entries: [...this.unlessWritten(wait), wakeIfOver()!] },
        ),
      );
      return storedWake()!;
    }
    // A later call would reach the same result, so the handler need not wait for this write.
    for (const entry of [...this.unlessWritten(wait), wake]) void journal.add(entry);
    return wake;
  }

  /** Returns `[wait]`, or no entries if the journal already has that wait. */
  private unlessWritten(wait: WaitEntry): Entry[] {
    return entriesOf(this.record, 'wait', wait.name).length > 0 ? [] : [wait];
  }

  /** Makes the message dead if the entry would take it over `maxMessageSize`. */
  private requireRoom(subject: string, entry: Entry): void {
    const { execution, maxSize } = this;
    if (execution.journal.size + sizeOf(entry) > maxSize) {
      execution.refuse(tooLargeMessage(subject, maxSize));
    }
  }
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
