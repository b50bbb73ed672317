import { DateTime } from 'luxon';
import type { Span } from './schedule.js';
import { DAY, fromWall, toWall } from './zone.js';

const AVERAGE_MONTH = 30.436875 * DAY;

/**
 * Returns the length of a span in milliseconds. It is exact for a fixed span. For a calendar span,
 * any multiple of it is right to within a few days.
 */
export function averageLength(span: Span): number {
  return span.months * AVERAGE_MONTH + span.days * DAY + span.ms;
}

function isFixed(span: Span, zone: string): boolean {
  return span.months === 0 && (span.days === 0 || zone === 'UTC');
}

/**
 * Adds `times` spans to `from` in one step, so that the day of the month is not lost in a short
 * month on the way.
 */
export function addSpan(from: number, span: Span, zone: string, times = 1): number {
  if (times === 0 || isFixed(span, zone)) return from + times * averageLength(span);
  let wall = toWall(from, zone);
  if (span.months > 0) {
    const months = times * span.months;
    wall = DateTime.fromMillis(wall, { zone: 'utc' }).plus({ months }).toMillis();
  }
  return fromWall(wall + times * span.days * DAY, zone) + times * span.ms;
}

/**
 * Caches the latest result, because equal schedules fall due together and repeat the same call.
 * `next` is the result for every time from `time` until just before `next`.
 */
let last: { grid: string; time: number; next: number } | undefined;

/**
 * Returns the first point after `time` on the grid, which is `anchor` plus each whole number of
 * spans. `anchor` must not be after `time`.
 */
export function gridPointAfter(anchor: number, span: Span, zone: string, time: number): number {
  let steps = Math.floor((time - anchor) / averageLength(span)) + 1;
  if (isFixed(span, zone)) return addSpan(anchor, span, zone, steps);

  const grid = `${anchor} ${span.months} ${span.days} ${span.ms} ${zone}`;
  if (last?.grid === grid && last.time <= time && time < last.next) return last.next;

  // The estimate may be off by a step or so, either way.
  while (steps > 1 && addSpan(anchor, span, zone, steps - 1) > time) steps--;
  let next = addSpan(anchor, span, zone, steps);
  while (next <= time) {
    steps++;
    next = addSpan(anchor, span, zone, steps);
  }
  last = { grid, time, next };
  return next;
}
