// Reads the value of a notice so that no integer in it loses a digit.
import { randomUUID } from 'node:crypto';
import { PitstopValidationError } from '../../core/errors.js';
import type { NoticeInput } from './input.js';

/** Matches strings as well, so that the digits inside one are not taken for a number. */
const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g;

export function valueOfNotice({ value, json }: NoticeInput): unknown {
  if (json === undefined) {
    if (!hasInexactInteger(value)) return value;
    throw new PitstopValidationError(
      'value has an integer that is too large to be read exactly. Send it in json, as JSON text.',
    );
  }
  if (value !== undefined) throw new PitstopValidationError('Give value or json, and not both.');
  return parseExactly(json);
}

/** Like `JSON.parse`, but an integer that a number cannot hold exactly becomes a `bigint`. */
export function parseExactly(json: string): unknown {
  try {
    JSON.parse(json);
  } catch {
    throw new PitstopValidationError('json must be JSON text. Put a string in double quotes.');
  }
  // Node 20 does not show a reviver the digits of a number, so they are passed in a marked string.
  const mark = randomUUID();
  const marked = json.replace(STRING_OR_NUMBER, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `"${mark}${token}"` : token,
  );
  return JSON.parse(marked, (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value,
  );
}

/** The app's body parser has already rounded such an integer, so its digits cannot be trusted. */
function hasInexactInteger(given: unknown): boolean {
  const left = [given];
  while (left.length > 0) {
    const value = left.pop();
    if (Number.isInteger(value) && !Number.isSafeInteger(value)) return true;
    if (typeof value !== 'object' || value === null) continue;
    for (const item of Object.values(value)) left.push(item);
  }
  return false;
}
