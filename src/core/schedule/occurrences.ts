import { gridPointAfter } from './calendar.js';
import { cronAfter } from './cron.js';
import { NEVER, type Schedule } from './schedule.js';

/** The first occurrence that is strictly later than `time`, if any. `limit` is not counted here. */
export function occurrenceAfter(schedule: Schedule, time: number): number | null {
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

function unboundedAfter({ every, cron, timeZone, start, anchor }: Schedule, time: number): number {
  // A `start` can be an occurrence itself; the time of the first store cannot.
  const from = Math.max(time, start === null ? anchor : anchor - 1);
  if (!every) return cronAfter(cron!, timeZone, from);
  return from < anchor ? anchor : gridPointAfter(anchor, every, timeZone, from);
}
