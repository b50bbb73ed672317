import type { Payload } from '../core/message/bson.js';
import { RESERVED_PREFIX } from '../core/message/id.js';
import { unique } from '../core/unique.js';
import { Format } from './formats.js';
import type { MessageRecord } from './record.js';

type OwnFields = Pick<MessageRecord, 'id' | 'format' | 'topic' | 'payload' | 'dueAt' | 'visibleAt'>;

/**
 * The kinds of internal record. The id of such a record is `RESERVED_PREFIX`, its kind and a name.
 */
const OWN_KINDS = ['limit', 'hold', 'wake', 'gathering', 'turn', 'key-pause', 'worker'] as const;

export function ownId(kind: (typeof OWN_KINDS)[number], name: string): string {
  return `${RESERVED_PREFIX}${kind}:${name}`;
}

/** Returns whether an id belongs to an internal record of one of the `OWN_KINDS`. */
export function isOwnId(id: string): boolean {
  return id.startsWith(RESERVED_PREFIX) && OWN_KINDS.some((kind) => id.startsWith(ownId(kind, '')));
}

/** Builds an internal record with a new version. The fields that only messages use are empty. */
export function ownRecord(fields: OwnFields): MessageRecord {
  return {
    ...fields,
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
