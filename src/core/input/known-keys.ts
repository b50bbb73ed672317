import { types } from 'node:util';
import { closest, distance } from 'fastest-levenshtein';
import { PitstopValidationError } from '../errors.js';
import { show } from '../message/show.js';

/** Maps Pitstop's option names to the names that other schedulers and drivers use for them. */
const SYNONYMS = new Map(
  Object.entries({
    in: ['delay', 'after', 'delayMs'],
    at: ['when', 'date', 'runAt', 'dueAt', 'time'],
    every: ['interval', 'repeat', 'repeatEvery'],
    cron: ['pattern', 'schedule'],
    timeZone: ['tz', 'zone'],
    start: ['startDate'],
    end: ['endDate', 'until'],
    topic: ['name', 'queue'],
    retry: ['attempts', 'retries', 'backoff'],
    attempts: ['maxAttempts', 'retries', 'limit'],
    session: ['tx', 'trx', 'transaction', 'manager', 'client'],
    pass: ['password'],
    user: ['username'],
    uri: ['url', 'connectionString'],
    dbName: ['db', 'database'],
    collection: ['table'],
    path: ['file', 'filename'],
    loopTime: ['processEvery', 'pollInterval'],
    lockTime: ['lockLifetime', 'lockDuration'],
  }).map(([name, others]) => [name, others.map((other) => other.toLowerCase())]),
);

/**
 * Throws unless `value` is an object whose keys are all in `known`. `kind` names one such key in
 * the error, for example "store option".
 */
export function checkKeys(value: unknown, known: readonly string[], kind: string): void {
  if (typeof (value as { then?: unknown } | null)?.then === 'function') {
    throw new PitstopValidationError(`The ${kind}s are a promise. Is an \`await\` missing?`);
  }
  if (!keepsDataInKeys(value)) {
    // A string is not shown, because it may be a connection string with a password.
    const given = typeof value === 'string' ? 'text' : show(value);
    throw new PitstopValidationError(
      `The ${kind}s must be an object with any of ${known.join(', ')}; got ${given}.`,
    );
  }
  for (const key in value) {
    if (known.includes(key)) continue;
    throw new PitstopValidationError(`Unknown ${kind} ${show(key)}. ${advice(key, known)}`);
  }
}

/** Excludes objects such as a `Map`, which have no keys and so would look like empty options. */
function keepsDataInKeys(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  return !(Symbol.iterator in value) && !types.isDate(value) && !types.isNativeError(value);
}

function advice(key: string, known: readonly string[]): string {
  const typed = key.slice(0, 100).toLowerCase();
  const lower = known.map((name) => name.toLowerCase());
  const synonym = known.find((name) => SYNONYMS.get(name)?.includes(typed));
  const nearest = closest(typed, lower);
  const name = synonym ?? known[lower.indexOf(nearest)];
  return synonym || distance(typed, nearest) <= Math.max(2, typed.length / 3)
    ? `Did you mean \`${name}\`?`
    : `The nearest is \`${name}\`; the valid ones are ${known.join(', ')}.`;
}
