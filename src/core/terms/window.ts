// A window follows the wall time of its zone (see `zone.ts`), also on days when the clocks change.
import { passes } from '../input/values.js';
import { modulo, weekdayOf } from '../schedule/rrule/days.js';
import { clockChange, DAY, offsetAt, parseZone } from '../schedule/zone.js';

export interface Window {
  /**
   * Milliseconds since midnight. `to` is exclusive, and is on the next day if it is below `from`.
   */
  from: number;
  to: number;
  /** The weekdays on which the window opens. Monday is 0. */
  days: number[];
  timeZone: string;
}

export function isWindow(window: Window | null): boolean {
  if (!Array.isArray(window?.days)) return false;
  const { from, to, days, timeZone } = window;
  const upTo = (most: number) => (n: number) => Number.isInteger(n) && n >= 0 && n <= most;
  const hasHours = [from, to].every(upTo(DAY)) && from !== to && from < DAY;
  return hasHours && days.length > 0 && days.every(upTo(6)) && passes(parseZone, timeZone);
}

/** Returns `time` if the window is open then, and otherwise the time of its next opening. */
export function openFrom(window: Window, time: number): number {
  return firstMatchFrom(time, Infinity, window.timeZone, (wall) => {
    for (let day = Math.floor(wall / DAY) - 1; ; day++) {
      if (closingOf(window, day) > wall) return Math.max(wall, day * DAY + window.from);
    }
  });
}

/** Returns when the window that is open at `time` closes, or `latest` if that is earlier. */
export function closedFrom(window: Window, time: number, latest: number): number {
  return firstMatchFrom(time, latest, window.timeZone, (wall) => {
    // One day's hours may join the next day's. A window that stays open for over a week never
    // closes.
    const firstDay = Math.floor(wall / DAY) - 1;
    for (let day = firstDay; day < firstDay + 9; day++) {
      if (day * DAY + window.from > wall) return wall;
      wall = Math.max(wall, closingOf(window, day));
    }
    return Infinity;
  });
}

/**
 * Returns the wall time at which the window that opens on `day` closes, or `-Infinity` if none
 * opens.
 */
function closingOf({ from, to, days }: Window, day: number): number {
  return days.includes(weekdayOf(day))
    ? day * DAY + from + (modulo(to - from, DAY) || DAY)
    : -Infinity;
}

/**
 * Returns the first instant from `time` on whose wall time meets a condition, or `latest` if that
 * is earlier. `nextMatch` returns the first wall time from its argument on that meets the
 * condition. The search restarts at each clock change, because the offset differs after it.
 */
function firstMatchFrom(
  time: number,
  latest: number,
  zone: string,
  nextMatch: (wall: number) => number,
) {
  while (time < latest) {
    const offset = offsetAt(time, zone);
    const next = nextMatch(time + offset) - offset;
    if (next === time || next === Infinity) return Math.min(next, latest);
    const step = Math.min(next, time + DAY);
    time = clockChange(time, step, zone) ?? step;
  }
  return latest;
}
