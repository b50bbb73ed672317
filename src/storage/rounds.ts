import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';

/**
 * How often a write is planned again because its record changed after it was read. Races end long
 * before; a record that does not match what is read of it never would.
 */
export const MAX_ROUNDS = 1_000;

export function keptChanging(id: string): PitstopError {
  return new PitstopError(
    'PITSTOP_STORAGE',
    `Message ${show(id)} kept changing as it was written, or is not stored as Pitstop left it.`,
  );
}
