import { PitstopValidationError } from '../errors.js';
import type { Payload } from './bson.js';
import { isEscaped, unescapeText } from './escape.js';
import { generateId } from './generated-id.js';
import { parseId, RESERVED_PREFIX } from './id.js';
import { show } from './show.js';
import { Snapshot } from './snapshot.js';
import { isPlainObject } from './values.js';

export interface PreparedPayload {
  id: string;
  /** Whether the id was generated, in which case no record can exist under it yet. */
  generated: boolean;
  payload: Payload;
  /** The size of the payload, in bytes of BSON. */
  size: number;
}

/**
 * Validates a message, and returns a deep copy in the form that is stored. The id is written into
 * the copy, unless it comes from `idOption`. The message itself is not changed.
 */
export function toPayload(message: unknown, maxSize: number, idOption?: unknown): PreparedPayload {
  if (typeof message !== 'object' || message === null || Array.isArray(message)) {
    throw new PitstopValidationError(
      `\`message\` is ${show(message)}, but it must be an object. Wrap it, as in { value }.`,
    );
  }
  const given = idOption === undefined ? (message as { id?: unknown }).id : idOption;
  const generated = given === undefined;
  const id = generated ? generateId() : parseId(given);
  if (id.startsWith(RESERVED_PREFIX)) {
    throw new PitstopValidationError(
      `${show(id)} cannot be an \`id\`: those that begin with '${RESERVED_PREFIX}' are reserved ` +
        'for Pitstop. Give another, or none for a generated one.',
    );
  }
  const snapshot = new Snapshot(maxSize);
  const payload = snapshot.copyMessage(message, idOption === undefined ? (given ?? id) : undefined);
  return { id, generated, payload, size: snapshot.size };
}

/** Converts a payload back to a message, which shares every part that has nothing to unescape. */
export function fromPayload(payload: Payload): Record<string, unknown> {
  return unescapeDeep(payload) as Record<string, unknown>;
}

/**
 * Like `toPayload`, for any single value, such as a handler's result. Errors refer to the value as
 * `name`. Returns `{}` for `undefined`.
 */
export function toValue(value: unknown, maxSize: number, name: string): { value?: unknown } {
  return value === undefined ? {} : { value: new Snapshot(maxSize, name).copy(value) };
}

export function fromValue({ value }: { value?: unknown }): unknown {
  return unescapeDeep(value);
}

function unescapeDeep(value: unknown): unknown {
  if (!containsEscapes(value)) return value;
  if (typeof value === 'string') return unescapeText(value);
  if (Array.isArray(value)) return value.map(unescapeDeep);
  // Unlike an assignment, this keeps `__proto__` as a key.
  return Object.fromEntries(
    Object.entries(value as Payload).map(([key, field]) => [
      unescapeText(key),
      unescapeDeep(field),
    ]),
  );
}

function containsEscapes(value: unknown): boolean {
  if (typeof value === 'string') return isEscaped(value);
  if (Array.isArray(value)) return value.some(containsEscapes);
  if (!isPlainObject(value)) return false;
  return Object.keys(value).some((key) => isEscaped(key) || containsEscapes(value[key]));
}
