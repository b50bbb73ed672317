import { PitstopValidationError } from '../errors.js';
import { show } from './show.js';
import { flawInKey, isObjectId } from './values.js';

/** Text, a number or an `ObjectId`. Ids are compared as text, so `7` and `'7'` are one id. */
export type MessageId = string | number | bigint | { toHexString(): string };

/** Ids that begin with this are Pitstop's own. */
export const RESERVED_PREFIX = 'pitstop:';

const MAX_LENGTH = 512;
/** The id of a subscriber's copy contains the id of its original, and so may be longer. */
const MAX_OWN_LENGTH = MAX_LENGTH + 64;

/**
 * Validates an id, and returns it as a string. Only a string may reach a query, because an object
 * would be read as a query operator. `subject` names the value in the error.
 */
export function parseId(
  value: unknown,
  subject: 'an `id`' | 'a `key`' | 'a name' | 'a tag' = 'an `id`',
): string {
  const id = asText(value);
  const isOwnId = subject === 'an `id`' && id?.startsWith(RESERVED_PREFIX);
  const maxLength = isOwnId ? MAX_OWN_LENGTH : MAX_LENGTH;
  const flaw = id === undefined ? 'it is of another type' : flawInKey(id, maxLength);
  if (id !== undefined && !flaw) return id;
  throw new PitstopValidationError(
    `${show(value)} cannot be ${subject}: ${flaw}. ` +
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
