import { PitstopValidationError } from '../../../src/core/errors.js';
import { occurrences } from '../../../src/core/schedule/occurrences.js';
import { resolveTiming } from '../../../src/core/schedule/timing.js';

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const NEW_YORK = 'America/New_York';

export const at = (text: string) => Date.parse(text);

/** `2027-01-31T09:00Z`, with seconds only where there are any. */
export const iso = (time: number | null) =>
  time === null ? null : new Date(time).toISOString().replace(/(:00)?\.000Z/, 'Z');

/** The first occurrences of a schedule that is stored at `now`. */
export function firstRuns(options: object, now: string, count: number) {
  const { dueAt, schedule } = resolveTiming(options, at(now));
  return dueAt === null ? [] : occurrences(schedule, dueAt, count).map(iso);
}

export const scheduleOf = (options: object, now: string) =>
  resolveTiming(options, at(now)).schedule!;

/** The message of the validation error that `act` must throw. */
export function refusalOf(act: () => unknown): string {
  try {
    act();
  } catch (error) {
    if (error instanceof PitstopValidationError) return error.message;
    throw error;
  }
  throw new Error('It was not refused.');
}
