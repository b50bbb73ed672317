import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { flawInKey, isObjectId } from './values.js';

/** Text, a number or an `ObjectId`. Ids are compared as text, so `7` and `'7'` are one id. */
export type MessageId = string | number | bigint | { toHexString(): string };

/** Ids that begin with this are Pitstop's own. */
export const RESERVED_PREFIX = 'pitstop:';

const MAX_LENGTH = 512;

/** The id as text. Nothing else may reach a query, where an object would be an operator. */
export function parseId(value: unknown, as: 'an `id`' | 'a `key`' | 'a name' = 'an `id`'): string {
  const id = asText(value);
  const flaw = id === undefined ? 'it is of another type' : flawInKey(id, MAX_LENGTH);
  if (id !== undefined && !flaw) return id;
  throw new PitstopValidationError(
    `${show(value)} cannot be ${as}: ${flaw}. ` +
      `Give text of 1 to ${MAX_LENGTH} characters, a finite number or an ObjectId.`,
  );
}

export function parseKey(value: unknown): string {
  return parseId(value, 'a `key`');
}

function asText(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  if (typeof value === 'bigint' || (typeof value === 'number' && Number.isFinite(value))) {
    return String(value);
  }
  return isObjectId(value) ? value.toHexString() : undefined;
}
