import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { showPath } from './values.js';

const MAX_FAILURES = 20;

/** Returns the error for a message that fails the class or the schema of its topic. */
export function invalidMessage(topic: string, expected: string, failures: string[]): Error {
  const more = failures.length - MAX_FAILURES;
  return new PitstopValidationError(
    `The message is not ${expected} for topic ${show(topic)}: ` +
      `${failures.slice(0, MAX_FAILURES).join('; ')}${more > 0 ? `; and ${more} more` : ''}.`,
  );
}

/** The text is shortened and loses its control characters, as it may quote the value. */
export function describeFailure(path: readonly (string | number)[], text: string): string {
  const oneLine = text
    .slice(0, 300)
    .toWellFormed()
    .replace(/\p{Cc}+/gu, ' ');
  return `\`${showPath(path)}\`: ${oneLine}`;
}
