import { gridPointAfter } from './calendar.js';
import { cronAfter } from './cron.js';
import { rruleAfter } from './rrule/rrule.js';
import { NEVER, type Schedule } from './schedule.js';

/**
 * Returns the first occurrence strictly after `time`, or `null`. It ignores the schedule's `limit`.
 */
export function occurrenceAfter(schedule: Schedule, time: number): number | null {
  const { moved, served } = schedule;
  if (moved && time < moved.to) return moved.to;
  let next = regularTimeAfter(schedule, Math.max(time, moved?.from ?? time));
  while (next !== null && served?.includes(next)) next = regularTimeAfter(schedule, next);
  return next;
}

/** Returns the last occurrence that is after `from` and not after `to`, or `null`. */
export function lastOccurrence(schedule: Schedule, from: number, to: number): number | null {
  let last: number | null = null;
  // Use a binary search, because there may be an occurrence in every millisecond. Usually there is
  // none or one, so the first two steps look directly after `from`.
  let pivot = from;
  for (let step = 1; pivot < to; step++) {
    const next = occurrenceAfter(schedule, Math.floor(pivot));
    if (next !== null && next <= to) {
      last = next;
      from = next;
    } else {
      to = Math.floor(pivot);
    }
    pivot = step < 2 ? from : (from + to) / 2;
  }
  return last;
}

/** Like `occurrenceAfter`, but by the schedule's rule alone. It ignores `moved` and `served`. */
export function regularTimeAfter(schedule: Schedule, time: number): number | null {
  const end = Math.min(schedule.end ?? NEVER, NEVER);
  if (time >= end) return null;
  const next = unboundedAfter(schedule, Math.floor(time));
  return next < end ? next : null;
}

/** Returns `first` and the occurrences after it: `count` in all, or fewer if the schedule ends. */
export function occurrences(schedule: Schedule | null, first: number, count: number): number[] {
  const times: number[] = [];
  let time: number | null = first;
  while (time !== null && times.length < count) {
    times.push(time);
    time = schedule && occurrenceAfter(schedule, time);
  }
  return times;
}

function unboundedAfter(schedule: Schedule, time: number): number {
  const { every, cron, rrule, timeZone, start, anchor } = schedule;
  // A `start` can be an occurrence itself; the time of the first store cannot.
  const from = Math.max(time, start === null ? anchor : anchor - 1);
  if (rrule !== undefined) return rruleAfter(rrule, from);
  if (!every) return cronAfter(cron!, timeZone, from);
  return from < anchor ? anchor : gridPointAfter(anchor, every, timeZone, from);
}
