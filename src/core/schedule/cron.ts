import { compile } from './cron-matcher.js';
import { memoize } from './memoize.js';
import { NEVER } from './schedule.js';
import { clockChange, DAY, fromWall, offsetAt, toWall } from './zone.js';

// Croner matches wall times only. Its own zone rules would drop `30 2,14 * * *` in a gap and run
// `30 1,13 * * *` twice in a repeated hour, so clock changes are handled here.

/** Equal schedules fall due together and ask the same: `next` is the answer from `time` on. */
const lastAnswer = memoize(10_000, () => ({ time: 0, next: 0 }));

/** The pattern's first occurrence after `time`. */
export function cronAfter(cron: string, zone: string, time: number): number {
  const last = lastAnswer(`${zone} ${cron}`);
  if (time < last.time || time >= last.next) {
    last.next = firstAfter(cron, zone, time);
    last.time = time;
  }
  return last.next;
}

function firstAfter(cron: string, zone: string, time: number): number {
  const { everyHour, anyMinute } = compile(cron);
  if (everyHour) return byElapsedTime(cron, zone, time);
  // One that runs all through its hours keeps its pace in a repeated one too.
  const next = byWallTime(cron, zone, time);
  return anyMinute ? byElapsedTime(cron, zone, time, next) : next;
}

/** For a pattern that names hours: each wall time runs once, when the clocks first reach it. */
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

/** For a pattern that runs in every hour: it keeps its pace, with no pause and no extra run. */
function byElapsedTime(cron: string, zone: string, time: number, latest = NEVER): number {
  while (time < latest) {
    const offset = offsetAt(time + 1, zone);
    const next = compile(cron).matchAfter(time + offset) - offset;
    const change = clockChange(time + 1, Math.min(next, time + DAY), zone);
    if (change !== null) time = change - 1;
    else if (next <= time + DAY) return Math.min(next, latest);
    // The offset may differ by then: look again from nearby.
    else time = next - DAY;
  }
  return latest;
}
