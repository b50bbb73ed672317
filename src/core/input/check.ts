import { ValidateBy, validateSync } from 'class-validator';
import { PitstopValidationError } from '../errors.js';

type Rule = (value: unknown, name: string) => unknown;

/** A class-validator constraint made of a parser: what it throws is the constraint's message. */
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

/** A rule that never shows the value, which may be a secret. */
export function must(be: string, test: (value: unknown) => boolean): Rule {
  return (value, name) => {
    if (test(value)) return;
    const given =
      value === '' ? 'it is empty' : `got ${value === null ? 'null' : `a wrong ${typeof value}`}`;
    throw new PitstopValidationError(`\`${name}\` must be ${be}; ${given}.`);
  };
}

export const isFlag = must('true or false', (value) => typeof value === 'boolean');

/** Every failed constraint of a class's instance, as sentences. */
export function problemsOf(instance: object): string[] {
  return validateSync(instance).flatMap((error) => Object.values(error.constraints ?? {}));
}
