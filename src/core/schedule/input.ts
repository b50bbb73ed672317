import { PitstopValidationError } from '../errors.js';
import { show } from '../message/show.js';

/** The one shape of a refusal: the option, what it was given, the cause, and a form that works. */
export function refusal(name: string, value: unknown, cause: string, fix: string): Error {
  return new PitstopValidationError(`\`${name}\` is ${show(value)}, which ${cause}. ${fix}.`);
}

/**
 * Hears the refusal of input that the first release took. If it does not throw, the input is read
 * as it was then, so that a schedule that already runs on it goes on.
 */
export type Doubt = (refusal: Error) => void;

export const refuse: Doubt = (error) => {
  throw error;
};

/** Undoes what pasting does to text: odd spaces, invisible marks, long dashes, wide digits. */
export function tidy(text: string, name: string): string {
  if (text.length > 1000) throw refusal(name, text, 'is too long', 'Keep to 1,000 characters');
  return text
    .replace(/[\uff01-\uff5e]/g, (wide) => wide.normalize('NFKC'))
    .replace(/\p{Cf}/gu, '')
    .replace(/[\u2010-\u2015\u2212]/g, '-')
    .replace(/\s+/g, ' ')
    .trim();
}

/** `'Instant'`, `'Duration'` and so on for a Temporal value, native or from a polyfill. */
export function temporalKind(value: object): string | undefined {
  const tag = (value as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag];
  return typeof tag === 'string' && tag.startsWith('Temporal.') ? tag.slice(9) : undefined;
}
