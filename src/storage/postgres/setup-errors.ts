import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import type { Tables } from '../sql/tables.js';
import { NO_RIGHT, sqlStateOf } from './query.js';

const NO_SCHEMA = '3F000';
const READ_ONLY = '25006';

/** Runs a step of the set-up. If the role lacks a right for it, the error gives this grant. */
export async function granted<T>(grant: string, step: () => Promise<T>): Promise<T> {
  try {
    return await step();
  } catch (cause) {
    // With no right to use any schema on its path, a role is told that there is none.
    if (![NO_RIGHT, NO_SCHEMA].includes(sqlStateOf(cause) ?? '')) throw cause;
    const advice = `Have an administrator run: ${grant.replace(/\p{Cc}/gu, ' ')}`;
    throw setupError('its tables', cause as Error, advice);
  }
}

export function explain(error: Error, tables: Tables): Error {
  const state = sqlStateOf(error) ?? '';
  const what = `the table ${show(tables.name)}`;
  if (/statement pooling/.test(error.message)) {
    return setupError(what, error, "Set PgBouncer's `pool_mode` to transaction or session.");
  }
  if (state === READ_ONLY) {
    return setupError(
      what,
      error,
      'Connect to the primary, with `default_transaction_read_only` off.',
    );
  }
  // Class 42 is a column that is missing, or of another type.
  return state.startsWith('42') ? tables.unusable(error) : error;
}

function setupError(what: string, cause: Error, advice: string): PitstopError {
  const text = `Pitstop cannot set up ${what}: ${cause.message}. ${advice}`;
  return new PitstopError('PITSTOP_SETUP', text, { cause });
}
