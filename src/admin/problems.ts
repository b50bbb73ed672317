import { ValidateIf, validateSync } from 'class-validator';
import { closest } from 'fastest-levenshtein';
import { show } from '../core/message/show.js';

/** Skips validation for `undefined`. Unlike `IsOptional`, it still validates `null`. */
export const IfGiven = () => ValidateIf((_, value) => value !== undefined);

/**
 * Copies `input` onto `rules`, a new instance of a class with constraints, and returns a sentence
 * for each invalid field. A key that the instance does not already have is reported as unknown.
 */
export function problemsOf(rules: object, input: object): string[] {
  const known = Object.keys(rules);
  const unknownKeys = Object.keys(input).filter((name) => !known.includes(name));
  if (unknownKeys.length > 0) {
    const hint = (name: string) => (known.length ? ` Did you mean ${closest(name, known)}?` : '');
    return unknownKeys.slice(0, 5).map((name) => `${show(name)} is not known.${hint(name)}`);
  }

  const errors = validateSync(Object.assign(rules, input), { forbidUnknownValues: false });
  return errors.map(({ property, constraints = {} }) => {
    const [rule] = Object.values(constraints);
    return `${property} ${rule}.`;
  });
}
