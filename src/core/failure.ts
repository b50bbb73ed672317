import { inspect } from 'node:util';

/** An error in the form that is stored. `at` is when it happened, in epoch milliseconds. */
export interface Failure {
  message: string;
  stack?: string;
  at: number;
}

const MAX_MESSAGE = 2_000;
const MAX_STACK = 8_000;
const MAX_ERRORS = 20;

/**
 * Converts any thrown value, with its chain of causes, to text that every backend can store. This
 * function never throws.
 */
export function toFailure(thrown: unknown, at: number): Failure {
  try {
    const errors = withCauses(thrown, []);
    const messages = errors.map(messageOf).reduce<string[]>(addIfNew, []);
    const message = joinWithin(messages, '; caused by: ', MAX_MESSAGE);
    if (!isError(thrown)) return { message, at };
    const stacks = errors.map((error) => (isError(error) ? error.stack : describe(error)));
    return { message, stack: joinWithin(stacks, '\nCaused by: ', MAX_STACK), at };
  } catch {
    return { message: 'A value was thrown that cannot be shown.', at };
  }
}

function isError(value: unknown): value is Error & { stack: string } {
  const { message, stack } = Object(value) as Partial<Error>;
  return typeof message === 'string' && typeof stack === 'string';
}

/** Adds the error, its `cause` and the `errors` of an `AggregateError` to `found`, each once. */
function withCauses(error: unknown, found: unknown[]): unknown[] {
  if (found.length >= MAX_ERRORS || found.includes(error)) return found;
  found.push(error);
  if (!isError(error)) return found;
  const { cause, errors } = error as Partial<AggregateError>;
  const others: unknown[] = Array.isArray(errors) ? errors.slice(0, MAX_ERRORS) : [];
  for (const next of [cause, ...others]) if (next !== undefined) withCauses(next, found);
  return found;
}

function messageOf(error: unknown): string {
  if (typeof error === 'string') return error;
  return isError(error) ? (error.message || String(error.name)) + details(error) : describe(error);
}

/** Skips a message that an earlier one contains, because an error often quotes its cause. */
function addIfNew(messages: string[], message: string): string[] {
  return messages.some((earlier) => earlier.includes(message)) ? messages : [...messages, message];
}

function describe(value: unknown): string {
  return inspect(value, { depth: 3, breakLength: Infinity, maxStringLength: MAX_MESSAGE });
}

/** The exception of a Nest pipe says only "Bad Request". Its `response` lists what failed. */
function details(error: Error & { response?: { message?: unknown } }): string {
  const list = error.response?.message;
  return Array.isArray(list) ? `: ${list.join('; ')}` : '';
}

/**
 * Joins the texts into at most `max` characters. The longest texts are truncated first, so that a
 * long one does not push out the last text, which is the root cause.
 */
function joinWithin(texts: string[], separator: string, max: number): string {
  let left = max - separator.length * (texts.length - 1);
  let share = left;
  const lengths = texts.map(({ length }) => length).sort((a, b) => a - b);
  for (const [index, length] of lengths.entries()) {
    share = Math.floor(left / (texts.length - index));
    if (length > share) break;
    left -= length;
  }
  return texts.map((text) => truncate(text, share)).join(separator);
}

/** Also replaces NUL and lone surrogates, which some databases cannot store. */
function truncate(text: string, max: number): string {
  const cut = text.length > max ? `${text.slice(0, max - 1)}…` : text;
  return cut.replaceAll('\0', '\uFFFD').toWellFormed();
}
