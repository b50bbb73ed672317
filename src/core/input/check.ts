import { ValidateBy, validateSync } from 'class-validator';
import { PitstopValidationError } from '../errors.js';

type Rule = (value: unknown, name: string) => unknown;

/**
 * Makes a class-validator constraint from a parser. If the parser throws, the constraint fails with
 * the message of that error.
 */
export function Parses(rule: Rule): PropertyDecorator {
  const problem = (value: unknown, name: string) => {
    try {
      if (value !== undefined) rule(value, name);
      return undefined;
    } catch (error) {
      return (error as Error).message;
    }
  };
  return ValidateBy({
    name: 'parses',
    validator: {
      validate: (value, args) => problem(value, args!.property) === undefined,
      defaultMessage: (args) => problem(args!.value, args!.property)!,
    },
  });
}

/** Makes a rule from a predicate. Its error never shows the value, which may be a secret. */
export function must(be: string, test: (value: unknown) => boolean): Rule {
  return (value, name) => {
    if (test(value)) return;
    const kind = value === null ? 'null' : `a wrong ${typeof value}`;
    const given = value === '' ? 'it is empty' : `got ${kind}`;
    throw new PitstopValidationError(`\`${name}\` must be ${be}; ${given}.`);
  };
}

export const isFlag = must('true or false', (value) => typeof value === 'boolean');
export const isFunction = must('a function', (value) => typeof value === 'function');

/**
 * Validates the instance with class-validator, and returns the message of each failed constraint.
 */
export function problemsOf(instance: object): string[] {
  return validateSync(instance).flatMap((error) => Object.values(error.constraints ?? {}));
}
