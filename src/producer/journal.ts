// Builds amendments to a message's journal.
import { CHILD_PREFIX } from '../core/message/derived-id.js';
import { digestOf, unique } from '../core/unique.js';
import type { Amendment } from '../storage/extension.js';
import { formatFor } from '../storage/formats.js';
import { endOf, openWaitOf, type Entry, type WaitEntry } from '../storage/journal.js';
import { stateOf, type MessageRecord } from '../storage/record.js';
import { delayedStepsOf } from '../storage/step-states.js';

/**
 * Builds an amendment that appends `entries` for a writer that does not hold the lease. It applies
 * only if the record still has the version, the token and the summary that were read.
 */
export function toAmendment(record: MessageRecord, entries: Entry[]): Amendment {
  const { id, version, token } = record;
  const summary = { ...record.summary, revision: unique() };
  const set = { format: formatFor({ ...record, summary }), summary };
  return { id, version, token, seen: record.summary ?? null, entries, set };
}

/**
 * Returns the amendment by which `runNow` ends the `sleep` or `waitFor` that a message is in, and
 * the retry delays of its steps. Returns `undefined` if there is nothing to end.
 */
export function amendmentToEndWait(record: MessageRecord, now: number): Amendment | undefined {
  const wait = currentWaitOf(record, now);
  const names = delayedStepsOf(record, now);
  if (wait && wait.children === undefined && endOf(record, wait).at > now) names.push(wait.name);
  if (names.length === 0) return undefined;
  return toAmendment(
    record,
    names.map((name) => ({ kind: 'cut', name, at: now })),
  );
}

/** Returns the wait that a message is in. A running, retrying or dead message is in none. */
export function currentWaitOf(record: MessageRecord, now: number): WaitEntry | undefined {
  return record.attempts === 0 && stateOf(record, now) === 'scheduled'
    ? openWaitOf(record)
    : undefined;
}

/**
 * Returns the prefix of the ids of a message's children. With `name`, it matches only the children
 * of that one `children` call.
 */
export function childPrefixOf(version: string, name?: string): string {
  const waitPart = name === undefined ? '' : `${digestOf(name, 8)}:`;
  return `${CHILD_PREFIX}${version}:${waitPart}`;
}
