import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { FORMAT } from '../storage/formats.js';
import type { StoreResult } from './types.js';

/** One entry of a `storeMany` call that was not stored. */
export interface StoreFailure {
  /** The entry's position in the list that was passed to `storeMany`, from 0. */
  index: number;
  id: string;
  error: PitstopError;
}

/** How many failures the message of a `StoreManyError` lists. */
const MAX_FAILURES_SHOWN = 5;

/** Thrown by `storeMany` when some entries could not be written. The other entries are stored. */
export class StoreManyError extends PitstopError {
  constructor(
    readonly failures: StoreFailure[],
    /** The result of each entry, in the order of the entries. It is `null` for one that failed. */
    readonly results: (StoreResult | null)[],
  ) {
    const shown = failures
      .slice(0, MAX_FAILURES_SHOWN)
      .map(({ index, id, error }) => `Entry ${index}, id ${show(id)}: ${error.message}`);
    const more = failures.length > MAX_FAILURES_SHOWN ? ['See `failures` for the rest.'] : [];
    const summary = `${failures.length} of ${results.length} messages were not stored.`;
    super('PITSTOP_PARTLY_STORED', [summary, ...shown, ...more].join('\n'));
  }
}

/** Returns the error for a record whose `format` this release does not know. */
export function newerFormat(id: string, format: number): PitstopError {
  return new PitstopError(
    'PITSTOP_NEWER_FORMAT',
    format > FORMAT
      ? `Message ${show(id)} is stored in format ${format}, which this release of Pitstop cannot read. ` +
          'A newer release probably stored it. Upgrade nestjs-pitstop to read or change it.'
      : `What is stored as ${show(id)} has no \`format\` that Pitstop writes. Set it to ${FORMAT}, or remove it.`,
  );
}

export function undosPending(id: string): PitstopError {
  return new PitstopError(
    'PITSTOP_UNDOING',
    `Message ${show(id)} is being cancelled or undone, and a replace would leave that half done. Store ` +
      'it again when it has ended, or call `remove` first to give up the undos.',
  );
}

export function topicConflict(id: string, stored: string, given: string): PitstopError {
  return new PitstopValidationError(
    `The id ${show(id)} is stored under topic ${show(stored)}, so it cannot be stored under ` +
      `${show(given)}. All topics share one set of ids: prefix it, as in ${show(`${given}:${id}`)}.`,
    'PITSTOP_TOPIC_CONFLICT',
  );
}
