import type { Payload } from '../core/message/bson.js';
import { RESERVED_PREFIX } from '../core/message/id.js';
import { unique } from '../core/unique.js';
import { Format } from './formats.js';
import type { MessageRecord } from './record.js';

type Given = Pick<MessageRecord, 'id' | 'format' | 'topic' | 'payload' | 'dueAt' | 'visibleAt'>;

/** The kinds of Pitstop's own records, which are not messages. Each begins the ids of its kind. */
const OWN_KINDS = ['limit', 'hold', 'wake', 'gathering', 'turn', 'key-pause', 'worker'] as const;

export function ownId(kind: (typeof OWN_KINDS)[number], name: string): string {
  return `${RESERVED_PREFIX}${kind}:${name}`;
}

export function isOwnId(id: string): boolean {
  return id.startsWith(RESERVED_PREFIX) && OWN_KINDS.some((kind) => id.startsWith(ownId(kind, '')));
}

/** A new version of a record that is no message. */
export function ownRecord(given: Given): MessageRecord {
  return {
    ...given,
    version: unique(),
    attempts: 0,
    ...{ schedule: null, retry: null, scheduleId: null, trace: null, token: null, leaseEnd: null },
    ...{ remaining: null, firstTriedAt: null, lastError: null },
  };
}

/** Its `dueAt` says `until` when it matters. One with a `topic` is met by each claim of that topic. */
export function cell(id: string, payload: Payload, until: number, topic = ''): MessageRecord {
  return ownRecord({ id, format: Format.cell, topic, payload, dueAt: until, visibleAt: 0 });
}
