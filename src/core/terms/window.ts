// A window goes by what the clocks on the wall show, on the days when they change too.
import { passes } from '../input/values.js';
import { modulo, weekdayOf } from '../schedule/rrule/days.js';
import { clockChange, DAY, offsetAt, parseZone } from '../schedule/zone.js';

export interface Window {
  /** Milliseconds into a day. `to` is exclusive, and is on the next day if it is the lesser. */
  from: number;
  to: number;
  /** Those on which it opens, from 0 for Monday. */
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

/** `time` itself if the window is open then, or else its next opening. */
export function openFrom(window: Window, time: number): number {
  return reach(time, Infinity, window.timeZone, (wall) => {
    for (let day = Math.floor(wall / DAY) - 1; ; day++) {
      if (closingOf(window, day) > wall) return Math.max(wall, day * DAY + window.from);
    }
  });
}

/** When the window that is open at `time` closes, or `latest` if that is sooner. */
export function closedFrom(window: Window, time: number, latest: number): number {
  return reach(time, latest, window.timeZone, (wall) => {
    // A day's hours may run on into the next day's. Those that last over a week never end.
    for (let day = Math.floor(wall / DAY) - 1, left = 9; left > 0; day++, left--) {
      if (day * DAY + window.from > wall) return wall;
      wall = Math.max(wall, closingOf(window, day));
    }
    return Infinity;
  });
}

function closingOf({ from, to, days }: Window, day: number): number {
  return days.includes(weekdayOf(day))
    ? day * DAY + from + (modulo(to - from, DAY) || DAY)
    : -Infinity;
}

/** The first time from `time` on at which `onWall` gives what the clocks show. */
function reach(time: number, latest: number, zone: string, onWall: (wall: number) => number) {
  while (time < latest) {
    const offset = offsetAt(time, zone);
    const next = onWall(time + offset) - offset;
    if (next === time || next === Infinity) return Math.min(next, latest);
    const step = Math.min(next, time + DAY);
    time = clockChange(time, step, zone) ?? step;
  }
  return latest;
}
