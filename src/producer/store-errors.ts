import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { FORMAT, FORMATS } from '../storage/formats.js';
import type { StoreResult } from './types.js';

export interface StoreFailure {
  index: number;
  id: string;
  error: PitstopError;
}

const SHOWN = 5;

/** Some writes of a `storeMany` failed. The others are stored. */
export class StoreManyError extends PitstopError {
  constructor(
    readonly failures: StoreFailure[],
    /** In the order of the entries, with `null` for each that failed. */
    readonly results: (StoreResult | null)[],
  ) {
    const shown = failures
      .slice(0, SHOWN)
      .map(({ index, id, error }) => `Entry ${index}, id ${show(id)}: ${error.message}`);
    const more = failures.length > SHOWN ? ['See `failures` for the rest.'] : [];
    const summary = `${failures.length} of ${results.length} messages were not stored.`;
    super('PITSTOP_PARTLY_STORED', [summary, ...shown, ...more].join('\n'));
  }
}

export function newerFormat(id: string, format: number): PitstopError {
  return new PitstopError(
    'PITSTOP_NEWER_FORMAT',
    format > FORMAT
      ? `Message ${show(id)} is stored in format ${format}, and this release knows ${FORMATS.join(' and ')}. Upgrade nestjs-pitstop.`
      : `What is stored as ${show(id)} has no \`format\` that Pitstop writes. Set it to ${FORMAT}, or remove it.`,
  );
}

export function topicConflict(id: string, stored: string, given: string): PitstopError {
  return new PitstopValidationError(
    `The id ${show(id)} is stored under topic ${show(stored)}, so it cannot be stored under ` +
      `${show(given)}. All topics share one set of ids: prefix it, as in ${show(`${given}:${id}`)}.`,
    'PITSTOP_TOPIC_CONFLICT',
  );
}
