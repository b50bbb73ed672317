import { PitstopError } from '../../core/errors.js';

/**
 * Resolves to `undefined` if the backend lacks the extension or history that `read` needs, so that
 * the rest of the response can still be sent.
 */
export function ifSupported<T>(read: Promise<T>): Promise<T | undefined> {
  return read.catch((error) => {
    if (error instanceof PitstopError && error.code === 'PITSTOP_SETUP') return undefined;
    throw error;
  });
}
