import { inspect } from 'node:util';

export interface Failure {
  message: string;
  stack?: string;
  at: number;
}

const MAX_MESSAGE = 2_000;
const MAX_STACK = 8_000;

/** Anything that can be thrown, as text that every backend can store. Never throws. */
export function toFailure(thrown: unknown, at: number): Failure {
  try {
    if (typeof thrown === 'string') return { message: fit(thrown, MAX_MESSAGE), at };
    const { message, stack, name } = Object(thrown) as Partial<Error>;
    if (typeof message !== 'string' || typeof stack !== 'string') {
      return { message: fit(describe(thrown), MAX_MESSAGE), at };
    }
    const text = (message || String(name)) + details(thrown as Error);
    return {
      message: fit(text, MAX_MESSAGE),
      stack: fit(stack + cause(thrown as Error), MAX_STACK),
      at,
    };
  } catch {
    return { message: 'A value was thrown that cannot be shown.', at };
  }
}

function describe(value: unknown): string {
  return inspect(value, { depth: 3, breakLength: Infinity, maxStringLength: MAX_MESSAGE });
}

/** A pipe's exception says only "Bad Request"; what failed is in its response. */
function details(error: Error & { response?: { message?: unknown } }): string {
  const list = error.response?.message;
  return Array.isArray(list) ? `: ${list.join('; ')}` : '';
}

function cause({ cause }: Error): string {
  if (cause === undefined) return '';
  return `\nCaused by: ${(Object(cause) as Partial<Error>).stack ?? describe(cause)}`;
}

function fit(text: string, max: number): string {
  const cut = text.length > max ? `${text.slice(0, max - 1)}…` : text;
  return cut.replaceAll('\0', '\uFFFD').toWellFormed();
}
