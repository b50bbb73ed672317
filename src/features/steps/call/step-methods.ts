import { toValue } from '../../../core/message/payload.js';
import type { DeliveryContext } from '../../../engine/route.js';
import { CALL_WRAPPER, type CallWrapper } from '../../../handlers/call-wrapper.js';
import type {
  ChildOutcome,
  Notice,
  StepContext,
  WaitOptions,
} from '../../../handlers/step-context.js';
import type { ChildWriter } from '../children/child-writer.js';
import type { StepExecution } from './step-execution.js';
import { StepRunner } from './step-runner.js';
import { Waits } from './waits.js';

/** What a handler with steps has in its context, beside the fields that every handler has. */
export type StepMethods = Omit<StepContext, Exclude<keyof DeliveryContext, 'progress'>> & {
  [CALL_WRAPPER]: CallWrapper;
};

export function stepMethodsOf(execution: StepExecution, childWriter: ChildWriter): StepMethods {
  const steps = new StepRunner(execution);
  const waits = new Waits(execution, childWriter);
  return {
    [CALL_WRAPPER]: execution.method,
    step: (given, work, options) =>
      execution.runStep(given, options?.retry !== undefined, (name) =>
        steps.run(name, work, options),
      ) as Promise<never>,
    sleep: (given, length) =>
      execution.runWait('sleep', given, (name) => waits.sleep(name, length)),
    waitFor: <T>(given: string, options: WaitOptions) =>
      execution.runWait('waitFor', given, (name) =>
        waits.waitFor(name, options),
      ) as Promise<Notice<T> | null>,
    children: <T>(given: string, entries: unknown) =>
      execution.runWait('children', given, (name) => waits.children(name, entries)) as Promise<
        ChildOutcome<T>[]
      >,
    progress: (value) => storeProgress(execution, value),
  };
}

function storeProgress(execution: StepExecution, given: unknown): Promise<void> {
  if (execution.hasEnded) return Promise.resolve();
  const { maxSize } = execution.services;
  const report = execution.validate('The progress', () => toValue(given, maxSize, 'value'));
  execution.requireRoom('The progress', report);
  return execution.awaitWrite(execution.journal.setProgress(report)).catch(() => undefined);
}
