import { PitstopValidationError } from '../errors.js';
import { show } from '../message/show.js';

/**
 * Builds the standard error for a bad option: its name, its value, the cause, and how to fix it.
 */
export function refusal(name: string, value: unknown, cause: string, fix: string): Error {
  return new PitstopValidationError(`\`${name}\` is ${show(value)}, which ${cause}. ${fix}.`);
}

/**
 * Receives the error for ambiguous input that an earlier release accepted. If the callback does not
 * throw, the input is read as it was then, so that a schedule that already runs with it continues.
 */
export type OnAmbiguous = (refusal: Error) => void;

export const refuseAmbiguous: OnAmbiguous = (error) => {
  throw error;
};

/**
 * Normalizes pasted text: unusual spaces, invisible characters, long dashes and full-width forms.
 */
export function tidy(text: string, name: string): string {
  if (text.length > 1000) throw refusal(name, text, 'is too long', 'Keep to 1,000 characters');
  return text
    .replace(/[\uff01-\uff5e]/g, (wide) => wide.normalize('NFKC'))
    .replace(/\p{Cf}/gu, '')
    .replace(/[\u2010-\u2015\u2212]/g, '-')
    .replace(/\s+/g, ' ')
    .trim();
}

/**
 * Returns the type of a native or polyfilled Temporal value, such as `'Instant'` or `'Duration'`.
 */
export function temporalKind(value: object): string | undefined {
  const tag = (value as { [Symbol.toStringTag]?: unknown })[Symbol.toStringTag];
  return typeof tag === 'string' && tag.startsWith('Temporal.') ? tag.slice(9) : undefined;
}
