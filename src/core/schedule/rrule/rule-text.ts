// Turns an event's RRULE into the text that is stored. That text spells out whatever 0.2.0 would
// read in another way, so both versions compute the same times from it.
import { show } from '../../message/show.js';
import { DAY, toWall } from '../zone.js';
import { eitherDay, lastDayOf } from './all-day.js';
import { linesNamed, onlyLine } from './components.js';
import { weekdayOf } from './days.js';
import { Expansion } from './expansion.js';
import { invalid } from './invalid.js';
import { compact } from './lines.js';
import { readRule, type Rule, WEEKDAYS } from './rule.js';
import type { Reading, Start } from './start.js';
import { formatDay, formatTime, instantOf, readTime } from './times.js';

/** The rule of an event that occurs only at its DTSTART, and at any RDATE. */
const ONCE = 'FREQ=DAILY;COUNT=1';
/** These parts change nothing. The last is a note in which Evolution keeps the end of a COUNT. */
const WITHOUT_EFFECT = /^(RSCALE=GREGORIAN|SKIP=OMIT|X-EVOLUTION-ENDDATE=.*|)$/;

export function ruleTextOf(start: Start, reading: Reading): string {
  const { event } = reading.series;
  const line = onlyLine(event, 'RRULE');
  if (!line) {
    const isEmpty = event.lines.some(({ name }) => name === 'RRULE');
    // Outside an exported event, an empty RRULE more likely comes from a variable that is not set.
    if ((isEmpty && event.name) || linesNamed(event, 'RDATE').length > 0) return ONCE;
    const lack = isEmpty ? 'an empty RRULE' : 'no RRULE';
    const cause = `has ${lack} and no RDATE, so it does not recur`;
    throw invalid(cause, "Add a line such as 'RRULE:FREQ=WEEKLY', or use `at` for one delivery");
  }
  const spaced = /\bBY[A-Z]+=[^;=]*\d \d+/i.exec(line.value);
  if (spaced) {
    reading.onAmbiguous(invalid(`has ${show(spaced[0])}`, 'Put commas between the numbers'));
  }

  const parts = compact(line.value)
    .split(';')
    .filter((part) => !WITHOUT_EFFECT.test(part))
    .map(withoutLeapSecond);
  const rule = readRule(parts.join(';'));
  checkUnambiguous(rule, start, reading);
  if (rule.UNTIL) {
    parts[parts.indexOf(`UNTIL=${rule.UNTIL}`)] = `UNTIL=${untilOf(rule, start, reading)}`;
  }
  // What a rule leaves open comes from DTSTART. 0.2.0 would take every day of these weeks.
  if (rule.BYWEEKNO && !(rule.BYDAY ?? rule.BYMONTHDAY ?? rule.BYYEARDAY)) {
    parts.push(`BYDAY=${WEEKDAYS[weekdayOf(Math.floor(start.wall / DAY))]}`);
  }
  return parts.join(';');
}

/** Whether the event has a date as its DTSTART, and occurs only at midnight. */
export function isAllDay(rule: Rule, start: Start): boolean {
  return start.isDate && !/HOUR|MINUTE|SECOND/.test(rule.FREQ) && !namesTimeOfDay(rule);
}

function namesTimeOfDay({ BYHOUR = [], BYMINUTE = [], BYSECOND = [] }: Rule): boolean {
  return [...BYHOUR, ...BYMINUTE, ...BYSECOND].some((number) => number > 0);
}

/** The standard allows the second 60, and says to leave out a time that does not exist. */
function withoutLeapSecond(part: string): string {
  if (!part.startsWith('BYSECOND=')) return part;
  const seconds = part.slice('BYSECOND='.length).split(',');
  const others = seconds.filter((second) => second !== '60');
  if (others.length > 0) return `BYSECOND=${others.join(',')}`;
  throw invalid('has only the leap second 60 in BYSECOND, which never occurs', 'Give 0 to 59');
}

function checkUnambiguous(rule: Rule, start: Start, { onAmbiguous }: Reading): void {
  const { FREQ, BYMONTHDAY, BYMONTH, BYDAY, BYWEEKNO, BYYEARDAY } = rule;
  if (FREQ === 'YEARLY' && BYMONTHDAY && !(BYMONTH ?? BYDAY ?? BYWEEKNO ?? BYYEARDAY)) {
    onAmbiguous(
      invalid(
        'is YEARLY with BYMONTHDAY and no BYMONTH, which could mean one month or every month',
        `Add BYMONTH=${new Date(start.wall).getUTCMonth() + 1}, or use FREQ=MONTHLY`,
      ),
    );
  }
  if (start.isDate && namesTimeOfDay(rule)) {
    onAmbiguous(
      invalid(
        'has a date as its DTSTART, for which calendars ignore BYHOUR, BYMINUTE and BYSECOND',
        'Give DTSTART a time to use those parts, or take them out',
      ),
    );
  }
}

function untilOf(rule: Rule, start: Start, reading: Reading): string {
  const until = readTime('UNTIL', rule.UNTIL!);
  if (until.isDate) return formatDay(until.wall / DAY);
  const text = formatTime(until.wall) + (until.zone ? 'Z' : '');
  if (!isAllDay(rule, start)) return text;

  const meant = lastDayOf(until, start.zone, reading);
  if (meant !== undefined) {
    const reached = Math.floor(toWall(instantOf(until, start.zone), start.zone) / DAY);
    return meant === reached ? text : formatDay(meant);
  }
  const nextMidnight = Math.ceil(until.wall / DAY) * DAY;
  if (new Expansion(rule, start.wall).between(nextMidnight, nextMidnight).length > 0) {
    reading.onAmbiguous(eitherDay('UNTIL', until));
  }
  return text;
}
