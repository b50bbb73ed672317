// Builds amendments to a message's journal, and turns a journal into the fields that `get` returns.
import { RESERVED_PREFIX } from '../core/message/id.js';
import { fromValue } from '../core/message/payload.js';
import { digestOf, unique } from '../core/unique.js';
import type { Amendment } from '../storage/extension.js';
import { formatFor } from '../storage/formats.js';
import { endOf, entriesOf, openWaitOf, type Entry, type WaitEntry } from '../storage/journal.js';
import { stateOf, type MessageRecord } from '../storage/record.js';
import type { StepsOfMessage, TimelineEntry, WaitDetails } from './journal.types.js';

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
 * Returns the amendment by which `runNow` ends the `sleep` or `waitFor` that a message is in.
 * Returns `undefined` if it is in no such wait, or if the wait is already over.
 */
export function amendmentToEndWait(record: MessageRecord, now: number): Amendment | undefined {
  const wait = currentWaitOf(record, now);
  if (!wait || wait.children !== undefined || endOf(record, wait).at <= now) return undefined;
  return toAmendment(record, [{ kind: 'cut', name: wait.name, at: now }]);
}

/** Returns the wait that a message is in. A running, retrying or dead message is in none. */
export function currentWaitOf(record: MessageRecord, now: number): WaitEntry | undefined {
  return record.attempts === 0 && stateOf(record, now) === 'scheduled'
    ? openWaitOf(record)
    : undefined;
}

export function toSteps(record: MessageRecord, now: number): StepsOfMessage {
  const wait = currentWaitOf(record, now);
  const steps = distinctByName(entriesOf(record, 'step')).map((step) => ({
    name: step.name,
    result: fromValue(step),
    at: new Date(step.at),
  }));
  const waitNameByNotice = new Map(
    entriesOf(record, 'wake').map(({ notice, name }) => [notice, name]),
  );
  const entries = new Map<Entry, TimelineEntry>([
    ...distinctByName(entriesOf(record, 'step')).map(
      (step, index) => [step, { kind: 'step', ...steps[index]! }] as const,
    ),
    ...distinctByName(entriesOf(record, 'wait')).map(
      (each) => [each, toWait(record, each)] as const,
    ),
    ...entriesOf(record, 'notice').map((notice) => {
      const { kind, name, id, at } = notice;
      const takenBy = waitNameByNotice.get(id) ?? null;
      return [notice, { kind, name, at: new Date(at), value: fromValue(notice), takenBy }] as const;
    }),
  ]);
  return {
    steps,
    waitingFor: wait ? toWait(record, wait) : null,
    progress: (record.report && fromValue(record.report)) ?? null,
    timeline: entries.size > 0 ? record.journal!.flatMap((entry) => entries.get(entry) ?? []) : [],
  };
}

/**
 * Keeps only the first entry of each name. A write whose response was lost is retried, so the
 * journal can contain the same entry twice.
 */
export function distinctByName<T extends Entry>(entries: readonly T[]): T[] {
  const names = new Set<string>();
  return entries.filter(({ name }) => {
    if (names.has(name)) return false;
    names.add(name);
    return true;
  });
}

function toWait(record: MessageRecord, wait: WaitEntry): WaitDetails {
  const { name, until, notices, children } = wait;
  const [wake] = entriesOf(record, 'wake', name);
  const common = { name, at: new Date(wait.at), endedAt: wake ? new Date(wake.at) : null };
  if (children === undefined) {
    const timed = { ...common, until: new Date(until!) };
    return notices ? { kind: 'waitFor', ...timed, notices } : { kind: 'sleep', ...timed };
  }
  const ended = entriesOf(record, 'child', name);
  const acked = ended.filter(({ outcome }) => outcome === 'acked').length;
  const idPrefix = childPrefixOf(record.version, name);
  return {
    kind: 'children',
    ...common,
    count: children,
    acked,
    failed: ended.length - acked,
    idPrefix,
  };
}

/**
 * Returns the prefix of the ids of a message's children. With `name`, it matches only the children
 * of that one `children` call.
 */
export function childPrefixOf(version: string, name?: string): string {
  const waitPart = name === undefined ? '' : `${digestOf(name, 8)}:`;
  return `${RESERVED_PREFIX}child:${version}:${waitPart}`;
}
