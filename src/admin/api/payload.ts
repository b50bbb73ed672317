import { types as is } from 'node:util';
import type { Payload } from '../../core/message/bson.js';
import { bsonTypeOf, isPlainObject } from '../../core/message/values.js';
import type { ApiValue, PayloadTypes } from './api.types.js';

const MAX_LENGTH = 200;

type TypeName = Extract<PayloadTypes[string], string>;

/** Converts a payload to JSON values. `types` names the types that the conversion loses. */
export function toJson(payload: unknown): { message: Payload; types: PayloadTypes } {
  const [message, types = {}] = convert(payload);
  return { message: message as Payload, types: types as PayloadTypes };
}

export function toApiValue(given: unknown): ApiValue | null {
  if (given === undefined) return null;
  const [value, types] = convert(given);
  return { value, types };
}

function convert(value: unknown): [json: unknown, types?: PayloadTypes[string]] {
  const typed = asText(value);
  if (typed) return typed;
  if (typeof value !== 'object' || value === null) return [value];

  const parts = Object.entries(value).map(([key, item]) => [key, ...convert(item)] as const);
  const types = parts.flatMap(([key, , type]) => (type ? [[key, type] as const] : []));
  return [
    Array.isArray(value)
      ? parts.map(([, json]) => json)
      : Object.fromEntries(parts.map(([key, json]) => [key, json])),
    types.length > 0 ? Object.fromEntries(types) : undefined,
  ];
}

/** Converts a value that JSON lacks to lossless text. Returns `undefined` for any other value. */
function asText(value: unknown): [text: string, type: TypeName] | undefined {
  if (typeof value === 'bigint') return [String(value), 'bigint'];
  if (typeof value === 'number' && !Number.isFinite(value)) return [String(value), 'number'];
  if (is.isDate(value)) return [value.toJSON() ?? 'Invalid Date', 'Date'];
  if (is.isUint8Array(value)) return [Buffer.from(value).toString('base64'), 'Buffer'];
  const type = bsonTypeOf(value);
  return type === 'ObjectId' || type === 'Decimal128' ? [String(value), type] : undefined;
}

/** Returns the start of a payload on one line. It omits the id, which a row shows anyway. */
export function previewOf(payload: unknown): string {
  // `redact` may have returned any value in place of the payload.
  return isPlainObject(payload) ? startOf(fields(payload, 'id')) : previewOfValue(payload);
}

export function previewOfValue(value: unknown): string {
  return startOf(pieces(value));
}

function startOf(all: Iterable<string>): string {
  let text = '';
  for (const piece of all) {
    text += piece;
    if (text.length > MAX_LENGTH) break;
  }
  return clip(text);
}

// These are generators so that a large payload is written out no further than it is shown.
function* fields(object: object, leftOut?: string): Generator<string> {
  let separator = '';
  for (const key of Object.keys(object)) {
    if (key === leftOut) continue;
    yield Array.isArray(object) ? separator : `${separator}${clip(key)}: `;
    yield* pieces((object as Payload)[key]);
    separator = ', ';
  }
}

function* pieces(value: unknown): Generator<string> {
  const typed = is.isUint8Array(value) ? `<${value.length} bytes>` : asText(value)?.[0];
  if (typed !== undefined) yield typed;
  else if (typeof value === 'string') yield JSON.stringify(clip(value));
  else if (typeof value !== 'object' || value === null) yield String(value);
  else {
    yield Array.isArray(value) ? '[' : '{';
    yield* fields(value);
    yield Array.isArray(value) ? ']' : '}';
  }
}

export function clip(text: string): string {
  return text.length > MAX_LENGTH ? `${text.slice(0, MAX_LENGTH).toWellFormed()}…` : text;
}
