import { Cron, CronPattern } from 'croner';
import { show } from '../message/show.js';
import { refusal, tidy } from './input.js';
import { memoize } from './memoize.js';
import { NEVER } from './schedule.js';
import { clockChange, DAY, fromWall, offsetAt, toWall } from './zone.js';

// Croner matches wall times only. Its own zone rules would drop `30 2,14 * * *` in a gap and run
// `30 1,13 * * *` twice in a repeated hour, so clock changes are handled here.

/** `sloppyRanges` admits `5/15`, as `@Cron` does. */
const SYNTAX = { mode: '5-or-6-parts', sloppyRanges: true } as const;

/** Dates and weekdays repeat after 400 years. */
const CYCLE = 146_097 * DAY;

const FIX = "Give minute, hour, day, month and weekday, as in '0 9 * * 1-5'; seconds may go first";

/** The pattern in one spelling, whatever its spacing and letter case. */
export function parseCron(input: unknown, name = 'cron'): string {
  if (typeof input !== 'string') throw refusal(name, input, 'is not text', FIX);
  return parseCronText(input, name);
}

const parseCronText = memoize(10_000, (input, name: string) => {
  const text = tidy(input, name).replace(/ ?, ?/g, ',');
  const cron = text.startsWith('@') ? text.toLowerCase() : text.toUpperCase();
  const fields = cron.split(' ').length;
  if (fields !== 5 && fields !== 6 && !/^@[a-z]+$/.test(cron)) {
    throw refusal(name, input, 'does not have 5 or 6 fields', FIX);
  }
  let first: number;
  try {
    // Croner leaves the 70 of `70/5` unchecked, and would search 400 years for it: drop the step.
    new CronPattern(cron.replace(/(?<![-\d])(\d+)\/\d+/g, '$1'), undefined, SYNTAX);
    first = matchAfter(cron, 0);
  } catch (error) {
    throw refusal(name, input, `is not a cron pattern: ${reasonOf(error)}`, FIX);
  }
  if (first === Infinity) {
    const fix = 'Give a day that the month has, or L for its last day';
    throw refusal(name, input, 'can never fire', fix);
  }
  return cron;
});

function reasonOf(error: unknown): string {
  // Croner counts days and months from 0 in this message, so its number would mislead.
  const reason = (error as Error).message.replace(/^(.*Invalid value for \w+):.*/, '$1');
  return show(reason.replace(/^CronPattern: /, ''));
}

/** Few are kept, as each holds about 80 kB. */
const compile = memoize(100, (cron) => {
  const everyHour = new CronPattern(cron, undefined, SYNTAX).hour.every(Boolean);
  return { everyHour, matcher: new Cron(cron, { ...SYNTAX, utcOffset: 0 }) };
});

/** The first wall time after `wall` that the pattern matches, or `Infinity`. */
function matchAfter(cron: string, wall: number): number {
  // Croner stops at the year 3000.
  const shift = Math.floor(wall / CYCLE) * CYCLE;
  return (
    (compile(cron)
      .matcher.nextRun(new Date(wall - shift))
      ?.getTime() ?? Infinity) + shift
  );
}

/** Equal schedules fall due together and ask the same: `next` is the answer from `time` on. */
const lastAnswer = memoize(10_000, () => ({ time: 0, next: 0 }));

/** The pattern's first occurrence after `time`. */
export function cronAfter(cron: string, zone: string, time: number): number {
  const last = lastAnswer(`${zone} ${cron}`);
  if (time < last.time || time >= last.next) {
    last.next = (compile(cron).everyHour ? byElapsedTime : byWallTime)(cron, zone, time);
    last.time = time;
  }
  return last.next;
}

/** For a pattern that names hours: each wall time runs once, when the clocks first reach it. */
function byWallTime(cron: string, zone: string, time: number): number {
  const change = clockChange(time - DAY, time, zone);
  const reached = Math.max(
    toWall(time, zone),
    change === null ? -Infinity : toWall(change - 1, zone),
  );
  const wall = matchAfter(cron, reached);
  if (wall > NEVER + DAY) return NEVER;
  const next = fromWall(wall, zone);
  const gap = toWall(next, zone) - wall;
  return gap === 0 ? next : (clockChange(next - gap, next, zone) ?? next);
}

/** For a pattern that runs in every hour: it keeps its pace, with no pause and no extra run. */
function byElapsedTime(cron: string, zone: string, time: number): number {
  while (time < NEVER) {
    const offset = offsetAt(time + 1, zone);
    const next = matchAfter(cron, time + offset) - offset;
    const change = clockChange(time + 1, Math.min(next, time + DAY), zone);
    if (change !== null) time = change - 1;
    else if (next <= time + DAY) return next;
    // The offset may differ by then: look again from nearby.
    else time = next - DAY;
  }
  return NEVER;
}
