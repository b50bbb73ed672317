import { types } from 'node:util';
import { isPlainObject } from '../core/message/values.js';

/** These are not copied. The message has a copy of its own, and the others are used by identity. */
const KEPT_AS_GIVEN = new Set(['message', 'topic', 'session']);

/** No valid option is nested more deeply than `retry.delays[0].minutes`. This also ends a cycle. */
const MAX_DEPTH = 3;

/**
 * Copies the options of a store, with every value that the caller could change afterwards. They are
 * parsed only once the database's time is known, and by then a loop may have moved its `Date` on.
 */
export function copyOptions<T extends object>(options: T): T {
  const copy = { ...options } as Record<string, unknown>;
  for (const name in copy) {
    if (!KEPT_AS_GIVEN.has(name)) copy[name] = copyValue(copy[name], MAX_DEPTH);
  }
  return copy as T;
}

function copyValue(value: unknown, depth: number): unknown {
  if (typeof value !== 'object' || value === null || depth === 0) return value;
  if (types.isDate(value)) return new Date(value);
  if (Array.isArray(value)) return value.map((item) => copyValue(item, depth - 1));
  // The values of Luxon, Day.js and Temporal are immutable, but those of Moment are not.
  if ('_isAMomentObject' in value) return (value as unknown as { clone(): object }).clone();
  if (!isPlainObject(value)) return value;
  const fields = Object.entries(value).map(([name, field]) => [name, copyValue(field, depth - 1)]);
  return Object.fromEntries(fields);
}
