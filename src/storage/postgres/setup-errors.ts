import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import type { Tables } from '../sql/tables.js';
import { INSUFFICIENT_PRIVILEGE, sqlStateOf } from './query.js';

const INVALID_SCHEMA_NAME = '3F000';
const READ_ONLY = '25006';

/** Runs a part of the set-up. If the role lacks a privilege, the error advises running `grant`. */
export async function withGrantAdvice<T>(grant: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (cause) {
    // A role that may use no schema on its `search_path` is told that there is no schema.
    if (![INSUFFICIENT_PRIVILEGE, INVALID_SCHEMA_NAME].includes(sqlStateOf(cause) ?? '')) {
      throw cause;
    }
    const advice = `Have an administrator run: ${grant.replace(/\p{Cc}/gu, ' ')}`;
    throw setupError('its tables', cause as Error, advice);
  }
}

/** Returns an error with advice if the set-up failed for a known cause, or else `error` itself. */
export function explainSetupError(error: Error, tables: Tables): Error {
  const state = sqlStateOf(error) ?? '';
  const subject = `the table ${show(tables.name)}`;
  if (/statement pooling/.test(error.message)) {
    return setupError(subject, error, "Set PgBouncer's `pool_mode` to transaction or session.");
  }
  if (state === READ_ONLY) {
    return setupError(
      subject,
      error,
      'Connect to the primary, with `default_transaction_read_only` off.',
    );
  }
  // Here, SQLSTATE class 42 means that a column is missing or has another type.
  return state.startsWith('42') ? tables.unusableError(error) : error;
}

function setupError(subject: string, cause: Error, advice: string): PitstopError {
  const text = `Pitstop cannot set up ${subject}: ${cause.message}. ${advice}`;
  return new PitstopError('PITSTOP_SETUP', text, { cause });
}
