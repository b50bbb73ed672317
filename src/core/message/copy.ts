import { isPlainObject } from './values.js';

/** Copies the objects and lists of a message. Dates, bytes and BSON values are shared. */
export function copyMessage(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(copyMessage);
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, field]) => [key, copyMessage(field)]));
}
