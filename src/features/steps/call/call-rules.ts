import { AsyncLocalStorage } from 'node:async_hooks';
import { show } from '../../../core/message/show.js';

/** Identifies the step whose function is running in the current async context, if any. */
const currentStep = new AsyncLocalStorage<{ rules: CallRules; name: string }>();

/**
 * Detects the misuse of steps and waits within one call of a handler. Each `check` method returns
 * the text of an error, or `undefined` if all is well.
 */
export class CallRules {
  private readonly usedNames = new Set<string>();

  constructor(private readonly isInTransaction: () => boolean) {}

  /**
   * Calls the handler. Its call can inherit the async context of another message's step, if that
   * step stored or notified this message. This drops that step's `currentStep` value, which would
   * otherwise keep the other call and its record in memory while this handler runs.
   */
  runOutsideSteps<T>(call: () => T): T {
    return currentStep.exit(call);
  }

  runInsideStep<T>(name: string, work: () => T): T {
    return currentStep.run({ rules: this, name }, work);
  }

  /** `methodRuns` is how often the handler's method has been run in this call. */
  checkName(name: string, methodRuns: number): string | undefined {
    const isNew = !this.usedNames.has(name);
    this.usedNames.add(name);
    if (isNew) return undefined;
    if (methodRuns > 1) {
      return `The name ${show(name)} is used twice in one call, as an interceptor has run the handler again. Use the option \`retry\` instead.`;
    }
    return `The name ${show(name)} is used twice in one call. Give each step and wait its own: in a loop, add the index.`;
  }

  /** `openWait` is the name of an earlier wait that has not returned, as in a `Promise.all`. */
  checkWait(subject: string, openWait: string | undefined): string | undefined {
    const outer = this.outerStep;
    if (outer !== undefined) {
      return `${subject} is inside the step ${show(outer)}. Move it out: a step must run to its end.`;
    }
    if (openWait === undefined) return undefined;
    return (
      `${subject} began during the wait ${show(openWait)}, but there is one wait at a time. ` +
      'Await each in turn, or give one `waitFor` several `notices` and a `timeout`.'
    );
  }

  /** Checks a step with `retry` or `undo`, which a later call must be able to reach. */
  checkReachable(subject: string): string | undefined {
    const outer = this.outerStep;
    if (outer === undefined) return undefined;
    return `${subject} is inside the step ${show(outer)}, so it takes no \`retry\` and no \`undo\`. Move it out.`;
  }

  /** Checks something that may end the call while the handler's method has not returned. */
  checkNoTransaction(subject: string): string | undefined {
    return this.isInTransaction() ? insideTransaction(subject) : undefined;
  }

  private get outerStep(): string | undefined {
    const step = currentStep.getStore();
    return step?.rules === this ? step.name : undefined;
  }
}

export function insideTransaction(subject: string): string {
  return (
    `${subject} began inside a transaction, which would never commit, because the call ends here. ` +
    'Take the transaction off the handler, and open one inside each step that needs it.'
  );
}
