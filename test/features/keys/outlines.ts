// Builds the messages of a line, as `peek` returns them, for the table tests in this folder.
import { NEVER } from '../../../src/core/schedule/schedule.js';
import type { Outline } from '../../../src/storage/extension.js';
import { Format } from '../../../src/storage/formats.js';
import { Standing } from '../../../src/storage/record.js';

export const NOW = Date.UTC(2030, 0, 1);

/** A lined message of 100 bytes that fell due a second ago, and has never been leased. */
export function due(id: string, fields: Partial<Outline> = {}): Outline {
  return {
    id,
    version: `version of ${id}`,
    format: Format.lined,
    topic: 'topic',
    key: 'key',
    standing: Standing.waiting,
    dueAt: NOW - 1_000,
    visibleAt: NOW - 1_000,
    attempts: 0,
    leaseEnd: null,
    size: 100,
    ...fields,
  };
}

/** An arrival that falls due in `ms`. */
export function dueIn(id: string, ms: number): Outline {
  return due(id, { format: Format.arrived, dueAt: NOW + ms, visibleAt: NOW + ms });
}

/** A message that has failed once, and whose retry is due in `ms`. */
export function retryIn(id: string, ms: number): Outline {
  return due(id, { standing: Standing.started, attempts: 1, visibleAt: NOW + ms });
}

/** A message whose lease ends in `ms`. */
export function leasedFor(id: string, ms: number): Outline {
  return { ...retryIn(id, ms), leaseEnd: NOW + ms };
}

export function dead(id: string): Outline {
  return due(id, { standing: Standing.started, attempts: 1, visibleAt: NEVER });
}
