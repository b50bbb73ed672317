import { PitstopValidationError } from './errors.js';
import { show } from './message/show.js';

/** A class whose instances a step may throw. */
export type ErrorClass = abstract new (...args: never[]) => object;

/** Validates the handler option `errors`. A recorded error names its class, so names must differ. */
export function parseErrorClasses(given: unknown): readonly ErrorClass[] {
  const isClass = (each: unknown) =>
    typeof each === 'function' && 'prototype' in each && each.name !== '';
  if (!Array.isArray(given) || !Array.from(given).every(isClass)) {
    throw new PitstopValidationError(
      `\`errors\` must be a list of named classes, such as [CardDeclined]; got ${show(given)}.`,
    );
  }
  const classes = [...new Set(given as ErrorClass[])];
  const names = classes.map(({ name }) => name);
  const repeated = names.find((name, index) => names.indexOf(name) < index);
  if (repeated === undefined) return classes;
  throw new PitstopValidationError(
    `\`errors\` has two classes named ${show(repeated)}, which a later call could not tell apart. ` +
      'Rename one, or list only one.',
  );
}
