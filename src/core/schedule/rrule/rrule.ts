import { refusal } from '../input.js';
import type { Reading } from '../instant-text.js';
import { memoize } from '../memoize.js';
import { NEVER } from '../schedule.js';
import { fromWall, toWall } from '../zone.js';
import { invalid } from './invalid.js';
import { type Line, readLines } from './lines.js';
import { readStamp, Recurrence, type Stamp, writeStamp } from './recurrence.js';

export interface CalendarRule {
  /** In one spelling, with its own DTSTART and TZID. */
  rrule: string;
  timeZone: string;
  start: number;
}

/** `start` and `timeZone` are the options beside it, for what the text does not say. */
export function parseRrule(input: unknown, start?: Reading, timeZone?: string): CalendarRule {
  if (typeof input !== 'string') {
    throw refusal(
      'rrule',
      input,
      'is not text',
      "Give RFC 5545 text, such as 'FREQ=WEEKLY;BYDAY=MO'",
    );
  }
  const { rule, begins, exceptions } = partsOf(input);
  if (begins && start) throw invalid('has a DTSTART, and `start` is given too', 'Keep one');
  if (!begins && !start) throw invalid('has no DTSTART', 'Add one, or give `start` beside it');

  // A time in UTC names an instant, and leaves open in which zone it recurs.
  const named = begins?.zone === 'UTC' ? undefined : begins?.zone;
  if (named && timeZone && named !== timeZone) {
    throw invalid(`is in ${named}, and \`timeZone\` is ${timeZone}`, 'Keep one');
  }
  const zone = named ?? timeZone ?? start?.zone ?? 'UTC';
  const instant = start ? Math.floor(start.time / 1000) * 1000 : undefined;
  const time = instant ?? fromWall(begins!.wall, begins!.zone ?? zone);
  const wall = start || begins!.zone === 'UTC' ? toWall(time, zone) : begins!.wall;

  const rrule = [
    `DTSTART;TZID=${zone}:${writeStamp(wall)}`,
    `RRULE:${rule}`,
    ...[...new Set(exceptions.map((stamp) => writeException(stamp, zone)))].sort(),
  ].join('\n');
  if (rruleAfter(rrule, time - 1) < NEVER) return { rrule, timeZone: zone, start: time };
  throw invalid('never occurs', 'Check its days and months, its UNTIL and its EXDATE');
}

/** The first occurrence after `time` of a rule as `parseRrule` wrote it, or `NEVER`. */
export function rruleAfter(rrule: string, time: number): number {
  const own = compile(rrule);
  // Equal schedules fall due together and ask the same.
  if (time < own.time || time >= own.next)
    [own.time, own.next] = [time, own.recurrence.after(time)];
  return own.next;
}

/** Throws unless `rruleAfter` can read it. */
export function checkRrule(rrule: unknown): void {
  if (typeof rrule !== 'string') throw invalid('is not text');
  compile(rrule);
}

const compile = memoize(200, (rrule) => {
  const { rule, begins, exceptions } = partsOf(rrule);
  if (!begins?.zone) throw invalid('has no DTSTART with a TZID');
  return {
    recurrence: new Recurrence(rule, begins.wall, begins.zone, exceptions),
    time: 0,
    next: 0,
  };
});

function partsOf(text: string) {
  const lines = readLines(text);
  const only = (name: string): Line | undefined => {
    const [line, other] = lines.filter((each) => each.name === name);
    if (other) throw invalid(`has more than one ${name}`, 'Store a schedule for each');
    return line;
  };
  const [rule, start] = [only('RRULE'), only('DTSTART')];
  if (!rule) throw invalid('has no RRULE');
  const exceptions = lines
    .filter(({ name }) => name === 'EXDATE')
    .flatMap((line) => line.value.split(',').map((value) => readStamp({ ...line, value })));
  return { rule: rule.value.replace(/;+$/, ''), begins: start && readStamp(start), exceptions };
}

function writeException({ wall, zone, isDate }: Stamp, own: string): string {
  return isDate
    ? `EXDATE;VALUE=DATE:${writeStamp(wall).slice(0, 8)}`
    : `EXDATE:${writeStamp(fromWall(wall, zone ?? own))}Z`;
}
