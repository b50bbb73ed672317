import assert from 'node:assert/strict';
import { types } from 'node:util';

/**
 * Asserts deep equality of values and types. It ignores prototypes, because under Jest the test's
 * realm and Node's own have different ones.
 */
export function same(actual: unknown, expected: unknown): void {
  assert.deepEqual(comparable(actual), comparable(expected));
}

function comparable(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return Array.from(value, comparable);
  if (types.isDate(value)) return new Date(value.getTime());
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (types.isMap(value)) return new Map(value);
  if ('_bsontype' in value) return new Map([[value._bsontype, JSON.stringify(value)]]);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, comparable(item)]));
}
