import { types } from 'node:util';
import { PitstopError } from '../core/errors.js';
import { toFailure } from '../core/failure.js';

/** What a backend threw, as one of Pitstop's errors and with no password in it. */
export function storageError(thrown: unknown, action: string): PitstopError {
  if (thrown instanceof PitstopError) return thrown;
  if (!types.isNativeError(thrown)) {
    return new PitstopError('PITSTOP_STORAGE', `Could not ${action}: ${redact(String(thrown))}`);
  }
  // A refused connection to several addresses has only a code.
  const reason = redact(thrown.message) || String((thrown as { code?: unknown }).code);
  const withCauses = toFailure(thrown, 0).message;
  const safe =
    reason === thrown.message && redact(withCauses) === withCauses && !('input' in thrown);
  const options = safe ? { cause: thrown } : undefined;
  return new PitstopError('PITSTOP_STORAGE', `Could not ${action}: ${reason}`, options);
}

/** Drivers quote a connection string that they cannot parse. */
function redact(text: string): string {
  return text.replace(/(:\/\/[^:/\s]*:).*@/g, '$1***@').replace(/(password=)[^&\s]*/gi, '$1***');
}
