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
import { once } from '../../producer/journal.js';
import {
  endOf,
  entriesOf,
  type Entry,
  type StepEntry,
  type WaitEntry,
  type WakeEntry,
} from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { nextLookAt, outcomesOf, type ChildWriter } from './child-writer.js';
import type { StepExecution, Pending } from './step-execution.js';
import { MAX_STEPS, noRoom } from './size-limits.js';

type Pend = (pending: Pending) => Promise<void>;
type Terms = Pick<WaitEntry, 'until' | 'notices' | 'children'>;

/** What `step`, `sleep`, `waitFor`, `children` and `progress` do in one call. */
export class StepApi {
  private readonly finished: Map<string, StepEntry>;
  private steps: number;

  constructor(
    private readonly execution: StepExecution,
    private readonly record: MessageRecord,
    private readonly clock: Clock,
    private readonly childWriter: ChildWriter,
    private readonly maxSize: number,
  ) {
    this.finished = new Map(once(entriesOf(record, 'step')).map((step) => [step.name, step]));
    this.steps = this.finished.size;
  }

  context(): Omit<StepContext, keyof DeliveryContext> {
    const { execution } = this;
    return {
      step: <T>(given: string, work: (step: StepDetails) => T) =>
        execution.step(given, (name) => this.step(name, work) as Promise<Awaited<T>>),
      sleep: (given, length) =>
        execution.waiting('sleep', given, (name, pend) => this.sleep(name, length, pend)),
      waitFor: <T>(given: string, options: WaitOptions) =>
        execution.waiting(
          'waitFor',
          given,
          (name, pend) => this.waitFor(name, options, pend) as Promise<Notice<T> | null>,
        ),
      children: <T>(given: string, entries: unknown) =>
        execution.waiting(
          'children',
          given,
          (name, pend) => this.children(name, entries, pend) as Promise<ChildOutcome<T>[]>,
        ),
      progress: (value) => this.progress(value),
    };
  }

  private async step(name: string, work: (step: StepDetails) => unknown): Promise<unknown> {
    const { execution } = this;
    const finished = this.finished.get(name);
    if (finished) return fromValue(finished);
    const subject = `The step ${show(name)}`;
    if (typeof work !== 'function')
      execution.refuse(`${subject} needs a function, as in step(name, () => work()).`);
    if (this.steps >= MAX_STEPS) {
      execution.refuse(
        `${subject} is past the 1,000 steps that one message may have. Give the rest to \`children\`.`,
      );
    }
    this.steps++;
    // A successor may have finished this step meanwhile.
    const confirming = execution.holder.doubt();
    if (confirming) await execution.storing(confirming);
    const deliveryKey = `${this.record.version}:${digestOf(name)}`;
    const result = await execution.within(name, () => work({ deliveryKey }));
    const value = execution.checking(subject, () => toValue(result, this.maxSize, 'result'));
    const entry: StepEntry = { kind: 'step', name, at: this.clock.now(), ...value };
    this.makeRoom(`The result of the step ${show(name)}`, entry);
    await execution.storing(execution.holder.add(entry));
    return typeof value.value === 'object'
      ? fromValue(decodePayload(encodePayload(value))!)
      : fromValue(value);
  }

  private async sleep(name: string, length: unknown, pend: Pend): Promise<void> {
    const until = this.execution.checking(`The sleep ${show(name)}`, () => {
      if (!('until' in Object(length))) return addDuration(this.clock.now(), length, 'length');
      checkKeys(length, ['until'], 'sleep option');
      return parseInstant((length as { until: unknown }).until, 'until');
    });
    await this.pass(await this.begin(name, { until }), pend);
  }

  private async waitFor(name: string, options: WaitOptions, pend: Pend): Promise<Notice | null> {
    const terms = this.execution.checking(`The waitFor ${show(name)}`, () =>
      parseWait(name, options, this.clock.now()),
    );
    const wake = await this.pass(await this.begin(name, terms), pend);
    if (wake.notice === undefined) return null;
    const notice = entriesOf(this.record, 'notice').find(({ id }) => id === wake.notice);
    return notice ? { name: notice.name, value: fromValue(notice) } : null;
  }

  private async children(name: string, entries: unknown, pend: Pend): Promise<ChildOutcome[]> {
    const { execution, record, childWriter } = this;
    const subject = `The children ${show(name)}`;
    const known = await this.find(name);
    // They are all stored before the wait begins.
    const isStored =
      known && (record.summary!.waiting === name || endOf(record, known).at < Infinity);
    const writes = isStored
      ? []
      : execution.checking(subject, () => childWriter.plan(record, name, entries));
    if (known && !isStored && known.children !== writes.length) {
      execution.refuse(
        `${subject} are not as many as in an earlier call. Make their list in a step.`,
      );
    }
    const wait = await this.begin(name, { children: known?.children ?? writes.length });
    if (writes.length > 0) {
      // First, so that whoever removes this message knows to look for them.
      const plan = () => ({ entries: this.unwritten(wait), summary: { hasChildren: true } });
      await execution.storing(execution.holder.guarded(plan));
      await execution.storing(childWriter.store(record, name, writes));
    }
    await this.pass(wait, pend);
    const outcomes = outcomesOf(record, name);
    return (
      outcomes ?? execution.refuse(noRoom(`A result of the children ${show(name)}`, this.maxSize))
    );
  }

  private progress(given: unknown): Promise<void> {
    const { execution } = this;
    if (execution.hasEnded) return Promise.resolve();
    const report = execution.checking('The progress', () => toValue(given, this.maxSize, 'value'));
    if (execution.holder.size + sizeOf(report) > this.maxSize)
      execution.refuse(noRoom('The progress', this.maxSize));
    return execution.storing(execution.holder.report(report)).catch(() => undefined);
  }

  private async find(name: string): Promise<WaitEntry | undefined> {
    // The wait before this one may have taken a notice.
    await this.execution.storing(this.execution.holder.flushed());
    return entriesOf(this.record, 'wait', name)[0];
  }

  /** A wait keeps the terms of its first call. */
  private async begin(name: string, terms: Terms): Promise<WaitEntry> {
    const known = await this.find(name);
    const kindOf = ({ children, notices }: Terms) =>
      children === undefined ? Boolean(notices) : 'children';
    if (known && kindOf(known) !== kindOf(terms)) {
      this.execution.refuse(
        `The name ${show(name)} was that of another kind of wait in an earlier call. Give this one a new name.`,
      );
    }
    const wait: WaitEntry = known ?? { kind: 'wait', name, at: this.clock.now(), ...terms };
    if (!known) this.makeRoom(`The wait ${show(name)}`, wait);
    return wait;
  }

  /** Resolves once the wait is over, which is mostly in a later call. */
  private async pass(wait: WaitEntry, pend: Pend): Promise<WakeEntry> {
    const { execution, record, clock } = this;
    const { holder } = execution;
    const { name } = wait;
    const written = () => entriesOf(record, 'wake', name)[0];
    const ending = (): WakeEntry | undefined => {
      const [{ at, notice }, now] = [endOf(record, wait), clock.now()];
      const isOver = notice ?? (wait.children === undefined ? at <= now : at < Infinity);
      return isOver
        ? { kind: 'wake', name, at: now, ...(notice && { notice: notice.id }) }
        : undefined;
    };
    if (!written() && !ending()) {
      // If a step beside it fails or the process dies, it must still count from this call.
      if (execution.hasStepsInFlight)
        for (const entry of this.unwritten(wait)) await execution.storing(holder.add(entry));
      const plan = () => {
        if (ending()) return undefined;
        const visibleAt = Math.min(PAUSED_UNTIL - 1, wait.until ?? nextLookAt(wait, clock.now()));
        return { entries: this.unwritten(wait), summary: { waiting: name }, visibleAt };
      };
      await pend({ suspend: async () => (await holder.guarded(plan))?.visibleAt });
    }
    if (written()) return written()!;
    const wake = ending()!;
    if (wait.notices && wake.notice === undefined) {
      // A notice that came in time may have been stored since the claim.
      await execution.storing(
        holder.guarded(() =>
          written() ? undefined : { entries: [...this.unwritten(wait), ending()!] },
        ),
      );
      return written()!;
    }
    // A later call would find the same, so the handler need not wait for this.
    for (const entry of [...this.unwritten(wait), wake]) void holder.add(entry);
    return wake;
  }

  private unwritten(wait: WaitEntry): Entry[] {
    return entriesOf(this.record, 'wait', wait.name).length > 0 ? [] : [wait];
  }

  private makeRoom(what: string, entry: Entry): void {
    const { execution, maxSize } = this;
    if (execution.holder.size + sizeOf(entry) > maxSize) execution.refuse(noRoom(what, maxSize));
  }
}

function parseWait(name: string, options: WaitOptions | undefined, now: number): Terms {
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
