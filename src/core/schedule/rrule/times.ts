// Reads and writes the dates and date-times of iCalendar (RFC 5545, sections 3.3.4 and 3.3.5).
import { show } from '../../message/show.js';
import { DAY, fromWall } from '../zone.js';
import { invalid } from './invalid.js';
import { compact, type ContentLine, parameterOf } from './lines.js';

/** A date or a date-time, as a wall time of `zone`. Without `zone`, the rule's zone applies. */
export interface CalendarTime {
  wall: number;
  zone?: string;
  isDate: boolean;
}

/** Returns the IANA name for a TZID, or throws. */
export type ResolveZone = (tzid: string) => string;

const BASIC = /^(\d{4})(\d\d)(\d\d)(?:T(\d\d)(\d\d)(\d\d)?)?(Z)?$/;
/** iCalendar has no dashes or colons in a time, but people and `toISOString` write them. */
const EXTENDED = /^(\d{4})-(\d\d)-(\d\d)(?:T?(\d\d):(\d\d)(?::(\d\d)(?:\.0+)?)?)?(Z)?$/;

/** Reads one value with no TZID. `name` is its property or rule part, which an error mentions. */
export function readTime(name: string, value: string): CalendarTime {
  const [, year, month, day, hour, minute = '00', second = '00', utc] =
    BASIC.exec(value) ?? EXTENDED.exec(value) ?? [];
  const wall = Date.parse(`${year}-${month}-${day}T${hour ?? '00'}:${minute}:${second}Z`);
  // `Date.parse` takes 30 February and 24:00, and moves on to a later day.
  if (new Date(wall).getUTCDate() !== Number(day)) {
    const fix = 'Give one such as 20300131, 20300131T090000 or 20300131T080000Z';
    throw invalid(`has ${name} ${show(value)}, which is not a date`, fix);
  }
  const isDate = hour === undefined;
  return { wall, zone: utc && !isDate ? 'UTC' : undefined, isDate };
}

/** Reads the values of a line. Of a period, which an RDATE may have, it reads the start. */
export function readTimes(line: ContentLine, resolveZone: ResolveZone): CalendarTime[] {
  const tzid = parameterOf(line, 'TZID');
  const saysDate = parameterOf(line, 'VALUE')?.toUpperCase() === 'DATE';
  const values = compact(line.value).split(',').filter(Boolean);
  return values.map((value) => {
    const time = readTime(line.name, line.name === 'RDATE' ? value.split('/')[0]! : value);
    if (saysDate && time.wall % DAY === 0 && line.name !== 'DTSTART') {
      return { wall: time.wall, isDate: true };
    }
    return tzid && !time.zone ? { ...time, zone: resolveZone(tzid) } : time;
  });
}

/** Reads a line that must have exactly one value, such as DTSTART. */
export function readOnlyTime(line: ContentLine, resolveZone: ResolveZone): CalendarTime {
  const [time, other] = readTimes(line, resolveZone);
  if (time && !other) return time;
  throw invalid(`has ${line.name} ${show(line.value)}, which is not one date`);
}

export function instantOf({ wall, zone }: CalendarTime, ruleZone: string): number {
  return fromWall(wall, zone ?? ruleZone);
}

export function formatTime(wall: number): string {
  return new Date(wall).toISOString().slice(0, 19).replace(/[-:]/g, '');
}

/** `day` is the number of days since 1970-01-01. */
export function formatDay(day: number): string {
  return formatTime(day * DAY).slice(0, 8);
}
