import { ValidateIf, validateSync } from 'class-validator';
import { closest } from 'fastest-levenshtein';
import { show } from '../core/message/show.js';

/** Unlike `IsOptional`, it does not let `null` through. */
export const IfGiven = () => ValidateIf((_, value) => value !== undefined);

/**
 * Fills a new instance of a class of rules from `input`, and says what is wrong, a sentence for
 * each field. The instance's own fields are the known ones.
 */
export function problemsOf(rules: object, input: object): string[] {
  const known = Object.keys(rules);
  const strays = Object.keys(input).filter((name) => !known.includes(name));
  if (strays.length > 0) {
    const hint = (name: string) => (known.length ? ` Did you mean ${closest(name, known)}?` : '');
    return strays.slice(0, 5).map((name) => `${show(name)} is not known.${hint(name)}`);
  }

  const errors = validateSync(Object.assign(rules, input), { forbidUnknownValues: false });
  return errors.map(({ property, constraints = {} }) => {
    const [rule] = Object.values(constraints);
    return `${property} ${rule}.`;
  });
}
