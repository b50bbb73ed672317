import { compile } from './cron-matcher.js';
import { memoize } from './memoize.js';
import { NEVER } from './schedule.js';
import { clockChange, DAY, fromWall, offsetAt, toWall } from './zone.js';

// Croner matches wall times only. Its own zone rules would drop `30 2,14 * * *` in a gap and run
// `30 1,13 * * *` twice in a repeated hour, so clock changes are handled here.

/**
 * Caches the latest result for each zone and pattern, because equal schedules fall due together and
 * repeat the same call. `next` is the result for every time from `time` until just before `next`.
 */
const lastResult = memoize(10_000, () => ({ time: 0, next: 0 }));

/** Returns the pattern's first occurrence after `time`. */
export function cronAfter(cron: string, zone: string, time: number): number {
  const last = lastResult(`${zone} ${cron}`);
  if (time < last.time || time >= last.next) {
    last.next = firstAfter(cron, zone, time);
    last.time = time;
  }
  return last.next;
}

function firstAfter(cron: string, zone: string, time: number): number {
  const { everyHour, anyMinute } = compile(cron);
  if (everyHour) return byElapsedTime(cron, zone, time);
  // A pattern with a wildcard minute also keeps running during the second pass of a repeated hour.
  const next = byWallTime(cron, zone, time);
  return anyMinute ? byElapsedTime(cron, zone, time, next) : next;
}

/**
 * For a pattern with specific hours. Each matching wall time runs once, when the clocks first reach
 * it or jump past it.
 */
function byWallTime(cron: string, zone: string, time: number): number {
  const change = clockChange(time - DAY, time, zone);
  const reached = Math.max(
    toWall(time, zone),
    change === null ? -Infinity : toWall(change - 1, zone),
  );
  const wall = compile(cron).matchAfter(reached);
  if (wall > NEVER + DAY) return NEVER;
  const next = fromWall(wall, zone);
  const gap = toWall(next, zone) - wall;
  return gap === 0 ? next : (clockChange(next - gap, next, zone) ?? next);
}

/**
 * For a pattern that runs in every hour. A clock change causes neither a pause nor an extra run.
 */
function byElapsedTime(cron: string, zone: string, time: number, latest = NEVER): number {
  while (time < latest) {
    const offset = offsetAt(time + 1, zone);
    const next = compile(cron).matchAfter(time + offset) - offset;
    const change = clockChange(time + 1, Math.min(next, time + DAY), zone);
    if (change !== null) time = change - 1;
    else if (next <= time + DAY) return Math.min(next, latest);
    // The match is over a day away, and the offset may differ by then. Search again from a day
    // before it.
    else time = next - DAY;
  }
  return latest;
}
