// Writes and reads the text that a schedule stores: DTSTART, RRULE, and any EXDATE and RDATE.
// Stored text is never checked for ambiguity, so what an earlier version stored keeps running.
import { DAY, parseZone } from '../zone.js';
import { linesNamed, onlyLine } from './components.js';
import { invalid } from './invalid.js';
import { compact, MAX_LENGTH } from './lines.js';
import { type Exceptions, Recurrence } from './recurrence.js';
import { readRule } from './rule.js';
import { readSeries } from './series.js';
import type { Start } from './start.js';
import { formatDay, formatTime, instantOf, readOnlyTime, readTimes } from './times.js';

export function writeStoredText(rule: string, start: Start, exceptions: Exceptions): string {
  const { added, excludedTimes, excludedDays } = exceptions;
  const inUtc = (time: number) => `${formatTime(time)}Z`;
  const lists = Object.entries({
    EXDATE: [...excludedTimes].map(inUtc).sort(),
    'EXDATE;VALUE=DATE': [...excludedDays].map(formatDay).sort(),
    RDATE: [...added].map(inUtc).sort(),
  }).filter(([, values]) => values.length > 0);
  const head = [`DTSTART;TZID=${start.zone}:${formatTime(start.wall)}`, `RRULE:${rule}`];

  // 0.2.0 stores a line for each value. The same text lets an unchanged schedule stay unchanged.
  const lines = lists.flatMap(([name, values]) => values.map((value) => `${name}:${value}`));
  const text = [...head, ...lines].join('\n');
  if (text.length <= MAX_LENGTH) return text;
  const short = [...head, ...lists.map(([name, values]) => `${name}:${values.join(',')}`)].join(
    '\n',
  );
  if (short.length <= MAX_LENGTH) return short;
  throw tooManyExceptions();
}

/** Throws early for a number of added or excluded times that could never be stored. */
export function checkExceptionCount(count: number): void {
  if (count * '20300131T090000Z,'.length > MAX_LENGTH) throw tooManyExceptions();
}

function tooManyExceptions(): Error {
  return invalid('adds or leaves out too many times to be stored', 'Keep to 5,000');
}

export function readStoredText(text: string): Recurrence {
  const { event } = readSeries(text, () => {});
  const resolveZone = (tzid: string) => parseZone(tzid, 'TZID');
  const timesOf = (name: string) =>
    linesNamed(event, name).flatMap((line) => readTimes(line, resolveZone));
  const rule = onlyLine(event, 'RRULE');
  const startLine = onlyLine(event, 'DTSTART');
  const { zone, wall } = startLine ? readOnlyTime(startLine, resolveZone) : {};
  if (!rule) throw invalid('has no RRULE');
  if (zone === undefined || wall === undefined) throw invalid('has no DTSTART with a TZID');

  const excluded = timesOf('EXDATE');
  const instants = (times: typeof excluded) => new Set(times.map((time) => instantOf(time, zone)));
  return new Recurrence(readRule(compact(rule.value)), wall, zone, {
    added: instants(timesOf('RDATE')),
    excludedTimes: instants(excluded.filter(({ isDate }) => !isDate)),
    excludedDays: new Set(excluded.filter(({ isDate }) => isDate).map((day) => day.wall / DAY)),
  });
}
