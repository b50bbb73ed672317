import { parseCount } from '../core/input/values.js';
import { occurrenceAfter, occurrences } from '../core/schedule/occurrences.js';
import type { Schedule } from '../core/schedule/schedule.js';
import { resolveTiming } from '../core/schedule/timing.js';
import { parseTerms } from '../core/terms/terms.js';
import { checkMessageKeys, MESSAGE_KEYS } from './store-request.js';
import type { MessageOptions, StoredMessage } from './types.js';
import { fromStoredSchedule } from './views.js';

export type Upcoming = Pick<StoredMessage, 'schedule' | 'dueAt' | 'state'>;

const MAX_COUNT = 10_000;

/** Returns the first `count` due times that a store with these options would have. */
export function preview(options: MessageOptions, count: number, now: number): Date[] {
  checkMessageKeys(options, MESSAGE_KEYS, 'preview option');
  const { schedule, dueAt, backfillFrom } = resolveTiming(options, now);
  const { maxWait = Infinity } =
    parseTerms(options, { now, recurs: !!schedule, hasId: true }) ?? {};
  const first = backfillFrom ?? (dueAt && Math.min(dueAt, now + maxWait));
  const times = listDueTimes(schedule, first, count, schedule?.limit);
  if (backfillFrom === undefined || schedule?.missed !== 'once') return times;
  // With `missed: 'once'`, the first run covers every occurrence up to now.
  const coming = listDueTimes(schedule, occurrenceAfter(schedule, now), count);
  return [times[0]!, ...coming].slice(0, times.length);
}

/** Returns the next `count` due times of a stored message. A dead message has none. */
export function upcoming({ schedule, dueAt, state }: Upcoming, count: number): Date[] {
  const first = state === 'dead' ? null : dueAt.getTime();
  return listDueTimes(schedule && fromStoredSchedule(schedule), first, count, schedule?.remaining);
}

function listDueTimes(
  schedule: Schedule | null,
  first: number | null,
  count: number,
  limit?: number | null,
): Date[] {
  const wanted = Math.min(parseCount(count, 'count', MAX_COUNT), limit ?? Infinity);
  return first === null ? [] : occurrences(schedule, first, wanted).map((time) => new Date(time));
}
