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

/** Those that gave a promise though they are not marked `async`, as is common. */
const unmarked = new WeakSet<Constraint>();

/** Runs no constraint that is asynchronous, and tells whether it met one. */
export function checkNow(instance: object): { errors: ValidationError[]; incomplete: boolean } {
  let incomplete = false;
  const check: Check = (constraint, value, args) => {
    if (!isAsync(constraint)) {
      const result = constraint.instance.validate(value, args);
      if (typeof (result as Partial<Promise<boolean>> | null)?.then !== 'function') return result;
      Promise.resolve(result).catch(() => undefined);
      unmarked.add(constraint);
    }
    return (incomplete = true);
  };
  const errors = through(check, () => validateSync(instance, OPTIONS));
  return { errors, incomplete };
}

/** Runs the constraints that `checkNow` left. One that throws is skipped. */
export function checkLater(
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
  return through(check, () => validate(instance, OPTIONS));
}

function isAsync(constraint: Constraint): boolean {
  if (constraint.async || unmarked.has(constraint)) return true;
  return types.isAsyncFunction(Reflect.get(constraint.instance, 'validate'));
}

/**
 * class-validator has no hook around one constraint. It calls them all before it returns, so their
 * look-up is swapped for just that long, and the app's own validation never meets it.
 */
function through<T>(check: Check, run: () => T): T {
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
        // A constraint may itself validate something.
        validate: (value: unknown, args: ValidationArguments) =>
          using(lookUp, swapped, () => check(constraint, value, args)),
        defaultMessage: (args: ValidationArguments) =>
          constraint.instance.defaultMessage?.(args) ?? '',
      };
      return { target, name: constraint.name, async: false, instance } as Constraint;
    });
  return using(swapped, lookUp, run);
}
