import { types } from 'node:util';
import {
  getMetadataStorage,
  validate,
  validateSync,
  type ValidationArguments,
  type ValidationError,
} from 'class-validator';

type Constraint = ReturnType<
  ReturnType<typeof getMetadataStorage>['getTargetValidatorConstraints']
>[number];
type Check = (constraint: Constraint, value: unknown, args: ValidationArguments) => unknown;

const OPTIONS = { forbidUnknownValues: false };

/** The constraints that have returned a promise without being declared `async`, which is common. */
const undeclaredAsync = new WeakSet<Constraint>();

/** Runs the synchronous constraints. `incomplete` says whether any asynchronous one was skipped. */
export function checkSync(instance: object): { errors: ValidationError[]; incomplete: boolean } {
  let incomplete = false;
  const check: Check = (constraint, value, args) => {
    if (!isAsync(constraint)) {
      const result = constraint.instance.validate(value, args);
      if (typeof (result as Partial<Promise<boolean>> | null)?.then !== 'function') return result;
      Promise.resolve(result).catch(() => undefined);
      undeclaredAsync.add(constraint);
    }
    incomplete = true;
    return true;
  };
  const errors = withCheck(check, () => validateSync(instance, OPTIONS));
  return { errors, incomplete };
}

/**
 * Runs the asynchronous constraints that `checkSync` skipped. A constraint that throws counts as
 * passed, and is reported to `onSkip`.
 */
export function checkAsync(
  instance: object,
  onSkip: (constraint: string, args: ValidationArguments, error: unknown) => void,
): Promise<ValidationError[]> {
  const check: Check = async (constraint, value, args) => {
    try {
      return !isAsync(constraint) || (await constraint.instance.validate(value, args));
    } catch (error) {
      onSkip(constraint.name, args, error);
      return true;
    }
  };
  return withCheck(check, () => validate(instance, OPTIONS));
}

function isAsync(constraint: Constraint): boolean {
  if (constraint.async || undeclaredAsync.has(constraint)) return true;
  return types.isAsyncFunction(Reflect.get(constraint.instance, 'validate'));
}

/**
 * Calls `run`, during which class-validator passes each constraint to `check` instead of running
 * it.
 *
 * class-validator has no hook around a single constraint, so this replaces its look-up of
 * constraints. It calls all constraints before it returns, so the replacement lasts only for this
 * synchronous call, and never affects the app's own validation.
 */
function withCheck<T>(check: Check, run: () => T): T {
  const storage = getMetadataStorage();
  // eslint-disable-next-line @typescript-eslint/unbound-method
  const lookUp = storage.getTargetValidatorConstraints;
  const using = <R>(during: typeof lookUp, after: typeof lookUp, work: () => R): R => {
    storage.getTargetValidatorConstraints = during;
    try {
      return work();
    } finally {
      storage.getTargetValidatorConstraints = after;
    }
  };
  const swapped: typeof lookUp = (target) =>
    lookUp.call(storage, target).map((constraint) => {
      const instance = {
        // Restore the original look-up meanwhile, as a constraint may itself call class-validator.
        validate: (value: unknown, args: ValidationArguments) =>
          using(lookUp, swapped, () => check(constraint, value, args)),
        defaultMessage: (args: ValidationArguments) =>
          constraint.instance.defaultMessage?.(args) ?? '',
      };
      return { target, name: constraint.name, async: false, instance } as Constraint;
    });
  return using(swapped, lookUp, run);
}
