import { randomUUID } from 'node:crypto';
import { NEVER, type Schedule } from '../../core/schedule/schedule.js';
import { FORMAT } from '../../storage/formats.js';
import { type MessageRecord, type Progress } from '../../storage/record.js';
import type { Lease, Put, Settlement } from '../../storage/storage.js';

/** This is years from any real time, so that a backend that reads its own clock fails the rules. */
export const NOW = Date.UTC(2001, 0, 1);
export const LEASE_END = NOW + 60_000;
export const LATER = NOW + 3_600_000;
export const TOPIC = 'mail';

export const NO_LEASE = { token: null, leaseEnd: null };
export const DEAD = { visibleAt: NEVER, attempts: 3, lastError: { message: 'Gave up', at: NOW } };

export const HOURLY: Schedule = {
  every: { months: 0, days: 0, ms: 3_600_000 },
  cron: null,
  timeZone: 'UTC',
  start: null,
  anchor: NOW,
  end: null,
  limit: null,
  missed: 'once',
};

/** A `Progress` that differs from that of a new record in every field. */
export const PROGRESS: Progress = {
  dueAt: LATER,
  visibleAt: LATER + 5,
  attempts: 7,
  remaining: 4,
  firstTriedAt: NOW - 9,
  lastError: { message: 'Failed', stack: 'Error: Failed\n    at send', at: NOW + 1 },
};

/** Builds a one-off message with a new version, due at `NOW` unless `fields` say otherwise. */
export function record(id: string, fields: Partial<MessageRecord> = {}): MessageRecord {
  const version = randomUUID();
  return {
    id,
    format: FORMAT,
    topic: TOPIC,
    payload: { id, version },
    version,
    schedule: null,
    retry: null,
    scheduleId: null,
    trace: null,
    dueAt: NOW,
    visibleAt: fields.dueAt ?? NOW,
    attempts: 0,
    remaining: null,
    firstTriedAt: null,
    lastError: null,
    ...NO_LEASE,
    ...fields,
  };
}

/** Builds records that are due one after another, the last of them just before `NOW`. */
export function backlog(count: number, topic = TOPIC): MessageRecord[] {
  return Array.from({ length: count }, (_, n) =>
    record(`${topic}-${n}`, { topic, dueAt: NOW - count + n }),
  );
}

export function putOf(stored: MessageRecord, ifExists: Put['ifExists'] = 'replace'): Put {
  return { record: stored, ifExists, fresh: false };
}

export function leaseOf({ id, token, version }: MessageRecord): Lease {
  return { id, token: token ?? 'none', version };
}

export function ack(claimed: MessageRecord): Settlement {
  return { ...leaseOf(claimed), progress: null };
}

export function nack(claimed: MessageRecord, progress = PROGRESS): Settlement {
  return { ...leaseOf(claimed), progress };
}

export function idsOf(records: readonly { id: string }[]): string[] {
  return records.map(({ id }) => id);
}
