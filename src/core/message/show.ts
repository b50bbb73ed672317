import { inspect } from 'node:util';

const MAX_LENGTH = 120;

/** Formats any value as one short line, quoted and escaped, which is safe in an error or a log. */
export function show(value: unknown): string {
  const text =
    typeof value === 'string'
      ? JSON.stringify(value)
      : inspect(value, { depth: 1, maxArrayLength: 5, customInspect: false }).replace(/\s+/g, ' ');
  return text.length > MAX_LENGTH ? `${text.slice(0, MAX_LENGTH).toWellFormed()}…` : text;
}
