import { types } from 'node:util';
import { PitstopError } from '../core/errors.js';
import { toFailure } from '../core/failure.js';

/**
 * Converts anything that a backend threw to a `PitstopError` that contains no password. An error
 * that is one already passes unchanged. `action` completes the sentence "Could not ...".
 */
export function storageError(thrown: unknown, action: string): PitstopError {
  if (thrown instanceof PitstopError) return thrown;
  if (!types.isNativeError(thrown)) {
    return new PitstopError('PITSTOP_STORAGE', `Could not ${action}: ${redact(String(thrown))}`);
  }
  // When a host has several addresses and all refuse the connection, the error has a code but no
  // message.
  const reason = redact(thrown.message) || String((thrown as { code?: unknown }).code);
  const withCauses = toFailure(thrown, 0).message;
  // The original error is attached only if it cannot leak a password. The error for an invalid URL
  // has the whole URL in `input`.
  const isSafeToAttach =
    reason === thrown.message && redact(withCauses) === withCauses && !('input' in thrown);
  const options = isSafeToAttach ? { cause: thrown } : undefined;
  return new PitstopError('PITSTOP_STORAGE', `Could not ${action}: ${reason}`, options);
}

/** Hides passwords, because drivers quote a connection string that they cannot parse. */
function redact(text: string): string {
  return text.replace(/(:\/\/[^:/\s]*:).*@/g, '$1***@').replace(/(password=)[^&\s]*/gi, '$1***');
}
