import { gridPointAfter } from './calendar.js';
import { cronAfter } from './cron.js';
import { rruleAfter } from './rrule/rrule.js';
import { NEVER, type Schedule } from './schedule.js';

/** The first occurrence that is strictly later than `time`, if any. `limit` is not counted here. */
export function occurrenceAfter(schedule: Schedule, time: number): number | null {
  const { moved, served } = schedule;
  if (moved && time < moved.to) return moved.to;
  let next = ownTimeAfter(schedule, Math.max(time, moved?.from ?? time));
  while (next !== null && served?.includes(next)) next = ownTimeAfter(schedule, next);
  return next;
}

/** The last occurrence after `from` and up to `to`, if any. */
export function lastOccurrence(schedule: Schedule, from: number, to: number): number | null {
  let last: number | null = null;
  // By halves, as there may be one in each millisecond. Mostly there is none, or one.
  for (let probe = from, step = 0; probe < to; probe = ++step < 2 ? from : (from + to) / 2) {
    const next = occurrenceAfter(schedule, Math.floor(probe));
    if (next !== null && next <= to) from = last = next;
    else to = Math.floor(probe);
  }
  return last;
}

/** As `occurrenceAfter`, by the schedule's own rule alone, whatever has been moved. */
export function ownTimeAfter(schedule: Schedule, time: number): number | null {
  const end = Math.min(schedule.end ?? NEVER, NEVER);
  if (time >= end) return null;
  const next = unboundedAfter(schedule, Math.floor(time));
  return next < end ? next : null;
}

/** `first`, then the occurrences after it: `count` in all, or fewer if the schedule ends. */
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
