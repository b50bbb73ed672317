// Converts the timeline of a message with steps, or of its last history row, for the JSON API.
import type { TimelineEntry } from '../../producer/journal.types.js';
import type { MessageDetails } from '../../producer/types.js';
import type { RedactedKind } from '../admin.options.js';
import type { ApiTimelineEntry, ApiValue } from './api.types.js';
import { iso } from './iso.js';
import { toApiValue } from './payload.js';
import type { Redactor } from './redactor.js';

/** A step may have thousands of failures. Only its first and this many of its latest are sent. */
const LATEST_FAILURES = 4;

type Failure = Extract<TimelineEntry, { kind: 'failure' }>;
type Standing = Pick<MessageDetails, 'state' | 'waitingFor'>;
type Show = (value: unknown, kind: RedactedKind) => ApiValue | null;

/** `standing` is left out for a run that has ended, which waits for nothing. */
export function toApiTimeline(
  { id, topic, timeline }: Pick<MessageDetails, 'id' | 'topic' | 'timeline'>,
  redactor: Redactor,
  standing?: Standing,
): ApiTimelineEntry[] {
  const show: Show = (value, kind) => toApiValue(redactor.shown(value, { id, topic }, kind));
  const omittedBefore = chooseFailures(timeline);
  const pending = new Set(standing && standing.state !== 'dead' ? pendingTriesOf(timeline) : []);
  return timeline.flatMap((entry): ApiTimelineEntry | [] => {
    if (entry.kind !== 'failure') return toEntry(entry, show, standing?.waitingFor?.name);
    const omitted = omittedBefore.get(entry);
    if (omitted === undefined) return [];
    const times = { at: iso(entry.at), retryAt: iso(entry.retryAt) };
    return { ...entry, ...times, isPending: pending.has(entry), omitted };
  });
}

/** Returns the failures whose next try is still to come, or is running. */
export function pendingTriesOf(timeline: TimelineEntry[]): Failure[] {
  const latest = new Map<string, Failure>();
  for (const entry of timeline) {
    if (entry.kind === 'failure') latest.set(entry.name, entry);
    else if (entry.kind === 'step' || entry.kind === 'undo') latest.delete(entry.name);
  }
  const isEnding = timeline.some(({ kind }) => kind === 'cancel' || kind === 'undoing');
  return [...latest.values()].filter(
    ({ retryAt, isForgotten, isUndo }) => retryAt && !isForgotten && (isUndo || !isEnding),
  );
}

/** Maps each failure that is sent to the number that are left out just before it. */
function chooseFailures(timeline: TimelineEntry[]): Map<Failure, number> {
  const series = new Map<string, Failure[]>();
  for (const entry of timeline) {
    if (entry.kind !== 'failure') continue;
    const key = `${entry.isUndo ? 'undo' : 'step'} ${entry.name}`;
    if (!series.has(key)) series.set(key, []);
    series.get(key)!.push(entry);
  }
  const chosen = new Map<Failure, number>();
  for (const failures of series.values()) {
    const omitted = Math.max(0, failures.length - 1 - LATEST_FAILURES);
    failures.splice(1, omitted);
    failures.forEach((failure, index) => chosen.set(failure, index === 1 ? omitted : 0));
  }
  return chosen;
}

function toEntry(
  entry: Exclude<TimelineEntry, Failure>,
  show: Show,
  open?: string,
): ApiTimelineEntry {
  const at = iso(entry.at);
  if (entry.kind === 'step') return { ...entry, at, result: show(entry.result, 'stepResult') };
  if (entry.kind === 'notice') return { ...entry, at, value: show(entry.value, 'notice') };
  if (!('endedAt' in entry)) return { ...entry, at };
  const { name, endedAt, endedBy = null } = entry;
  const wait = { at, endedAt: iso(endedAt), endedBy, isOpen: name === open };
  return entry.kind === 'children'
    ? { ...entry, ...wait }
    : { ...entry, ...wait, until: iso(entry.until) };
}
