import { refusal } from '../input.js';
import type { ParsedInstant } from '../instant-text.js';
import { memoize } from '../memoize.js';
import { NEVER } from '../schedule.js';
import { fromWall, toWall } from '../zone.js';
import { invalid } from './invalid.js';
import { type ContentLine, readLines } from './lines.js';
import {
  readCalendarTime,
  Recurrence,
  type CalendarTime,
  formatCalendarTime,
} from './recurrence.js';

export interface CalendarRule {
  /** The normalized text, which always has a DTSTART with a TZID. */
  rrule: string;
  timeZone: string;
  start: number;
}

/**
 * Validates and normalizes the `rrule` option. The options `start` and `timeZone` supply what the
 * text leaves out.
 */
export function parseRrule(input: unknown, start?: ParsedInstant, timeZone?: string): CalendarRule {
  if (typeof input !== 'string') {
    throw refusal(
      'rrule',
      input,
      'is not text',
      "Give RFC 5545 text, such as 'FREQ=WEEKLY;BYDAY=MO'",
    );
  }
  const { rule, dtstart, exceptions } = partsOf(input);
  if (dtstart && start) throw invalid('has a DTSTART, and `start` is given too', 'Keep one');
  if (!dtstart && !start) throw invalid('has no DTSTART', 'Add one, or give `start` beside it');

  // A time in UTC names an instant, and leaves open in which zone it recurs.
  const named = dtstart?.zone === 'UTC' ? undefined : dtstart?.zone;
  if (named && timeZone && named !== timeZone) {
    throw invalid(`is in ${named}, and \`timeZone\` is ${timeZone}`, 'Keep one');
  }
  const zone = named ?? timeZone ?? start?.zone ?? 'UTC';
  const instant = start ? Math.floor(start.time / 1000) * 1000 : undefined;
  const time = instant ?? fromWall(dtstart!.wall, dtstart!.zone ?? zone);
  const wall = start || dtstart!.zone === 'UTC' ? toWall(time, zone) : dtstart!.wall;

  const rrule = [
    `DTSTART;TZID=${zone}:${formatCalendarTime(wall)}`,
    `RRULE:${rule}`,
    ...[...new Set(exceptions.map((exception) => writeException(exception, zone)))].sort(),
  ].join('\n');
  if (rruleAfter(rrule, time - 1) < NEVER) return { rrule, timeZone: zone, start: time };
  throw invalid('never occurs', 'Check its days and months, its UNTIL and its EXDATE');
}

/** Returns the first occurrence after `time`, or `NEVER`. `rrule` must come from `parseRrule`. */
export function rruleAfter(rrule: string, time: number): number {
  const compiled = compile(rrule);
  // The latest result is cached, because equal schedules fall due together and repeat the same
  // call.
  if (time < compiled.time || time >= compiled.next) {
    compiled.next = compiled.recurrence.after(time);
    compiled.time = time;
  }
  return compiled.next;
}

/** Validates a stored rule. Throws unless `rruleAfter` can read it. */
export function checkRrule(rrule: unknown): void {
  if (typeof rrule !== 'string') throw invalid('is not text');
  compile(rrule);
}

const compile = memoize(200, (rrule) => {
  const { rule, dtstart, exceptions } = partsOf(rrule);
  if (!dtstart?.zone) throw invalid('has no DTSTART with a TZID');
  return {
    recurrence: new Recurrence(rule, dtstart.wall, dtstart.zone, exceptions),
    time: 0,
    next: 0,
  };
});

function partsOf(text: string) {
  const lines = readLines(text);
  const only = (name: string): ContentLine | undefined => {
    const [line, other] = lines.filter((each) => each.name === name);
    if (other) throw invalid(`has more than one ${name}`, 'Store a schedule for each');
    return line;
  };
  const rule = only('RRULE');
  const start = only('DTSTART');
  if (!rule) throw invalid('has no RRULE');
  const exceptions = lines
    .filter(({ name }) => name === 'EXDATE')
    .flatMap((line) => line.value.split(',').map((value) => readCalendarTime({ ...line, value })));
  return {
    rule: rule.value.replace(/;+$/, ''),
    dtstart: start && readCalendarTime(start),
    exceptions,
  };
}

function writeException({ wall, zone, isDate }: CalendarTime, ruleZone: string): string {
  return isDate
    ? `EXDATE;VALUE=DATE:${formatCalendarTime(wall).slice(0, 8)}`
    : `EXDATE:${formatCalendarTime(fromWall(wall, zone ?? ruleZone))}Z`;
}
