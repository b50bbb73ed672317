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
  /** Whether the message had no id, so that nothing can be stored under this one yet. */
  generated: boolean;
  payload: Payload;
  /** In bytes of BSON. */
  size: number;
}

/**
 * A deep copy of a message in the form that is stored. The copy gets the message's id, unless the
 * `id` option names it. The message is not changed.
 */
export function toPayload(message: unknown, maxSize: number, named?: unknown): PreparedPayload {
  if (typeof message !== 'object' || message === null || Array.isArray(message)) {
    throw new PitstopValidationError(
      `\`message\` is ${show(message)}, but it must be an object. Wrap it, as in { value }.`,
    );
  }
  const given = named === undefined ? (message as { id?: unknown }).id : named;
  const generated = given === undefined;
  const id = generated ? generateId() : parseId(given);
  if (id.startsWith(RESERVED_PREFIX)) {
    throw new PitstopValidationError(
      `${show(id)} cannot be an \`id\`: those that begin with '${RESERVED_PREFIX}' are reserved ` +
        'for Pitstop. Give another, or none for a generated one.',
    );
  }
  const snapshot = new Snapshot(maxSize);
  const payload = snapshot.take(message, named === undefined ? (given ?? id) : undefined);
  return { id, generated, payload, size: snapshot.size };
}

/** The message that a payload stands for. It shares with the payload all that was not escaped. */
export function fromPayload(payload: Payload): Record<string, unknown> {
  return restore(payload) as Record<string, unknown>;
}

/** As `toPayload`, for a result or the like, which errors call `name`. With none it gives `{}`. */
export function toValue(value: unknown, maxSize: number, name: string): { value?: unknown } {
  return value === undefined ? {} : { value: new Snapshot(maxSize, name).copy(value) };
}

export function fromValue({ value }: { value?: unknown }): unknown {
  return restore(value);
}

function restore(value: unknown): unknown {
  if (!holdsEscapes(value)) return value;
  if (typeof value === 'string') return unescapeText(value);
  if (Array.isArray(value)) return value.map(restore);
  // Unlike an assignment, this keeps `__proto__` as a key.
  return Object.fromEntries(
    Object.entries(value as Payload).map(([key, field]) => [unescapeText(key), restore(field)]),
  );
}

function holdsEscapes(value: unknown): boolean {
  if (typeof value === 'string') return isEscaped(value);
  if (Array.isArray(value)) return value.some(holdsEscapes);
  if (!isPlainObject(value)) return false;
  return Object.keys(value).some((key) => isEscaped(key) || holdsEscapes(value[key]));
}
