import type { Payload } from '../core/message/bson.js';
import { RESERVED_PREFIX } from '../core/message/id.js';
import { unique } from '../core/unique.js';
import { Format } from './formats.js';
import type { MessageRecord } from './record.js';

type OwnFields = Pick<MessageRecord, 'id' | 'format' | 'topic' | 'payload' | 'dueAt' | 'visibleAt'>;

/**
 * The id prefixes of internal records, which are not the same as their formats. Such an id is
 * `RESERVED_PREFIX`, one of these words, a colon and a name.
 *
 * - `limit`: the cell that is a topic's ledger.
 * - `hold`: the cell of a topic hold.
 * - `wake`: a mark that has already ended. It is stored when a topic hold is ended early, only to
 *   cause a wake-up, because deleting the hold's cell causes none.
 * - `gathering`: the cell that tells other processes until when a topic's batch is filling.
 * - `turn`: a turn of a key.
 * - `line-up`: the cell that exists while one process lines up a topic's backlog of arrivals.
 * - `key-pause`: the cell that exists while a key is paused.
 * - `watcher`: the cell that names the process that listens for the wake-ups of some topics.
 * - `subscriptions`: the cell that lists the subscribers of all topics.
 * - `key-rate`: the cell with the recent starts of a key that has a rate.
 * - `override`: the cell with the limits that `setLimits` has given a topic.
 * - `override-entry`: the cell by which `listLimits` finds the override of a topic.
 * - `key-override`: the cell with the limits that `setLimits` has given a key.
 * - `worker`: the record in which a process describes itself.
 *
 * The mark that a message leaves has no prefix here, because it keeps the message's id.
 */
const OWN_KINDS = [
  'limit',
  'hold',
  'wake',
  'gathering',
  'turn',
  'line-up',
  'key-pause',
  'watcher',
  'subscriptions',
  'key-rate',
  'override',
  'override-entry',
  'key-override',
  'worker',
] as const;

export function ownId(kind: (typeof OWN_KINDS)[number], name: string): string {
  return `${RESERVED_PREFIX}${kind}:${name}`;
}

/** Returns whether an id belongs to an internal record of one of the `OWN_KINDS`. */
export function isOwnId(id: string): boolean {
  return id.startsWith(RESERVED_PREFIX) && OWN_KINDS.some((kind) => id.startsWith(ownId(kind, '')));
}

/** Builds an internal record with a new version. The fields that only messages use are empty. */
export function ownRecord(fields: OwnFields): MessageRecord {
  // On Node 20, a spread that is followed by more fields is many times slower than this.
  const { id, format, topic, payload, dueAt, visibleAt } = fields;
  return {
    id,
    format,
    topic,
    payload,
    dueAt,
    visibleAt,
    version: unique(),
    attempts: 0,
    schedule: null,
    retry: null,
    scheduleId: null,
    trace: null,
    token: null,
    leaseEnd: null,
    remaining: null,
    firstTriedAt: null,
    lastError: null,
  };
}

/**
 * Builds a cell. `until` is the time after which the cell has no effect, and is stored as its
 * `dueAt`. If it has a `topic`, every claim of that topic reports it to `Claim.met`.
 */
export function cell(id: string, payload: Payload, until: number, topic = ''): MessageRecord {
  return ownRecord({ id, format: Format.cell, topic, payload, dueAt: until, visibleAt: 0 });
}
