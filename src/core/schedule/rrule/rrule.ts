import { type OnAmbiguous, refusal, refuseAmbiguous } from '../input.js';
import { memoize } from '../memoize.js';
import { isTime, NEVER } from '../schedule.js';
import { toWall } from '../zone.js';
import { valueOf } from './components.js';
import { readExceptions } from './exceptions.js';
import { invalid } from './invalid.js';
import { ruleTextOf } from './rule-text.js';
import { readRule } from './rule.js';
import { readSeries } from './series.js';
import { type Reading, readStart, type RuleOptions, type Start } from './start.js';
import { readStoredText, writeStoredText } from './stored-text.js';
import { warningAbout } from './warnings.js';
import { offsetsDefinedBy } from './zone-definition.js';
import { zoneResolver } from './zones.js';

export interface CalendarRule {
  /** The normalized text, which always has an RRULE, and a DTSTART with a TZID. */
  rrule: string;
  timeZone: string;
  /** The time of DTSTART, or of an added or moved occurrence that comes before it. */
  start: number;
  /** A warning about text that is valid, but that a calendar may show at other times. */
  warning?: string;
}

/**
 * Validates and normalizes the `rrule` option. `now` is the time from which a zone that the text
 * defines is compared with the known zones.
 */
export function parseRrule(
  input: unknown,
  options: RuleOptions,
  now: number,
  onAmbiguous: OnAmbiguous = refuseAmbiguous,
): CalendarRule {
  if (typeof input !== 'string') {
    const fix = "Give RFC 5545 text, such as 'FREQ=WEEKLY;BYDAY=MO'";
    throw refusal('rrule', input, 'is not text', fix);
  }
  refuseAddressOrJoinedLines(input.trim());
  const series = readSeries(input, onAmbiguous);
  if (!['DTSTART', 'RRULE', 'RDATE'].some((name) => valueOf(series.event, name))) {
    throw invalid('has no RRULE');
  }
  const resolveZone = zoneResolver(series, now, options.timeZone);
  const definedOffsets = offsetsDefinedBy(series.definitions);
  const reading = { ...options, series, now, resolveZone, definedOffsets, onAmbiguous };
  const dtstart = readStart(reading);
  const ruleText = ruleTextOf(dtstart, reading);
  const rule = readRule(ruleText);
  const exceptions = readExceptions(rule, dtstart, reading);
  const start = startOf(Math.min(dtstart.time, ...exceptions.added), dtstart, reading);
  if (!isTime(start)) throw invalid('starts outside the years 1 to 9999', 'Check its DTSTART');

  const rrule = writeStoredText(ruleText, dtstart, exceptions);
  if (rruleAfter(rrule, start - 1) >= NEVER) {
    throw invalid('never occurs', 'Check its days and months, its UNTIL and its EXDATE');
  }
  const warning = warningAbout(rule, dtstart, exceptions, reading);
  return { rrule, timeZone: dtstart.zone, start, warning };
}

/**
 * Returns the schedule's `start`. The option may repeat the `earliest` time of the text, as it does
 * in a schedule that was read back.
 */
function startOf(earliest: number, dtstart: Start, { start, series }: Reading): number {
  if (!start) return earliest;
  const given = Math.floor(start.time / 1000) * 1000;
  // Wall times are compared, because stored text cannot name the second pass of a repeated hour.
  if (toWall(given, dtstart.zone) === toWall(earliest, dtstart.zone)) return given;
  throw valueOf(series.event, 'DTSTART')
    ? invalid('has a DTSTART, and `start` is given too', 'Keep one')
    : invalid('has an RDATE before `start`', 'Take it out, or give an earlier `start`');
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

const compile = memoize(200, (rrule) => ({ recurrence: readStoredText(rrule), time: 0, next: 0 }));

/** Gives the true cause for two things that people paste in place of a calendar's lines. */
function refuseAddressOrJoinedLines(text: string): void {
  if (/^(?:webcal|https?):\/\//i.test(text)) {
    throw invalid('is the address of a calendar', 'Download it, and give the text of one event');
  }
  if (/^BEGIN:.*RRULE/i.test(text) && !/[\r\n]/.test(text)) {
    throw invalid('has lost its line breaks', 'Give each property a line of its own');
  }
}
