// An all-day event should have only dates, but exports also give it times in UNTIL, EXDATE and
// RECURRENCE-ID. Such a time is usually midnight in the zone of the calendar's owner.
import { DAY, offsetAt } from '../zone.js';
import { invalid } from './invalid.js';
import type { Reading } from './start.js';
import { type CalendarTime, formatTime } from './times.js';

/** From 10:00 UTC on, it is the next day somewhere. */
const FIRST_MIDNIGHT = 10 * 3_600_000;

/** Returns the day that `time` stands for, or `undefined` if that depends on an unknown zone. */
export function dayMeantBy(time: CalendarTime, zone: string, reading: Reading): number | undefined {
  const day = Math.floor(time.wall / DAY);
  const sinceMidnight = time.wall - day * DAY;
  if (time.zone !== 'UTC' || sinceMidnight === 0) return day;
  const offsets = [offsetAt(time.wall, zone), ...reading.definedOffsets];
  const offset = offsets.find((each) => (time.wall + each) % DAY === 0);
  if (offset !== undefined) return (time.wall + offset) / DAY;
  return sinceMidnight < FIRST_MIDNIGHT ? day : undefined;
}

/** Returns the last day that an UNTIL allows, or `undefined` as `dayMeantBy` does. */
export function lastDayOf(until: CalendarTime, zone: string, reading: Reading): number | undefined {
  const isEndOfDay = until.zone === 'UTC' && (until.wall + 1000) % 60_000 === 0;
  if (!isEndOfDay) return dayMeantBy(until, zone, reading);
  const next = dayMeantBy({ ...until, wall: until.wall + 1000 }, zone, reading);
  return next === undefined ? Math.floor(until.wall / DAY) : next - 1;
}

/** Builds the error for a time whose day is unknown. `name` is its property or rule part. */
export function eitherDay(name: string, time: CalendarTime): Error {
  return invalid(
    `is an all-day event, and its ${name} ${formatTime(time.wall)}Z could mean either of two days`,
    'Write it as a date, or give the `timeZone` in which it is midnight',
  );
}
