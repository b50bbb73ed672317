// Decides when a rule starts, and in which zone it recurs.
import { show } from '../../message/show.js';
import type { OnAmbiguous } from '../input.js';
import type { ParsedInstant } from '../instant-text.js';
import { DAY, toWall } from '../zone.js';
import { linesNamed, onlyLine, valueOf } from './components.js';
import { invalid } from './invalid.js';
import { type ContentLine, parameterOf } from './lines.js';
import type { Series } from './series.js';
import { type CalendarTime, instantOf, readOnlyTime, type ResolveZone } from './times.js';
import { offsetsOf } from './zone-definition.js';
import { ianaZoneOf } from './zone-names.js';

/** The options of `store` that supply what the text of a rule leaves out. */
export interface RuleOptions {
  start?: ParsedInstant;
  timeZone?: string;
}

/** All that is needed to read the parts of one series. */
export interface Reading extends RuleOptions {
  series: Series;
  now: number;
  resolveZone: ResolveZone;
  /** Each offset from UTC that a VTIMEZONE of the series has. */
  definedOffsets: number[];
  onAmbiguous: OnAmbiguous;
}

export interface Start {
  /** The zone in which the rule recurs. */
  zone: string;
  wall: number;
  time: number;
  /** Whether DTSTART has no time of day. */
  isDate: boolean;
}

export function readStart(reading: Reading): Start {
  const { series, start, timeZone, resolveZone, onAmbiguous } = reading;
  const line = onlyLine(series.event, 'DTSTART');
  if (!line) {
    if (!start) throw invalid('has no DTSTART', 'Add one, or give `start` beside it');
    const zone = timeZone ?? start.zone ?? zoneNamedBy(series.calendarZone, reading) ?? 'UTC';
    const time = Math.floor(start.time / 1000) * 1000;
    return { zone, wall: toWall(time, zone), time, isDate: false };
  }

  const written = readOnlyTime(line, resolveZone);
  const tzid = parameterOf(line, 'TZID');
  if (tzid && /Z$/i.test(line.value) && !written.isDate && ianaZoneOf(tzid) !== 'UTC') {
    const cause = `has a DTSTART that is both in ${show(tzid)} and, by its Z, in UTC`;
    onAmbiguous(invalid(cause, 'Take out the Z or the TZID'));
  }
  const zone = zoneOf(written, reading);
  const time = instantOf(written, zone);
  const wall = written.zone === 'UTC' ? toWall(time, zone) : written.wall;
  return { zone, wall, time, isDate: written.isDate };
}

/** Returns the zone of the only VTIMEZONE, if the text has just one. */
function onlyDefinedZone(reading: Reading): string | undefined {
  const [definition, other] = reading.series.definitions;
  return definition && !other ? zoneNamedBy(linesNamed(definition, 'TZID')[0], reading) : undefined;
}

function zoneOf(start: CalendarTime, reading: Reading): string {
  const { timeZone, series, onAmbiguous } = reading;
  if (start.zone && start.zone !== 'UTC') {
    if (!timeZone || timeZone === start.zone) return start.zone;
    throw invalid(`is in ${start.zone}, and \`timeZone\` is ${timeZone}`, 'Keep one');
  }
  // A time in UTC names an instant, and leaves open in which zone it recurs.
  if (timeZone) return timeZone;
  const calendarZone = zoneNamedBy(series.calendarZone, reading);
  if (start.zone === 'UTC') {
    if (calendarZone) checkRecursAlike(start.wall, calendarZone, reading);
    return 'UTC';
  }
  if (calendarZone || start.isDate) return calendarZone ?? 'UTC';
  if (series.definitions.length > 1) {
    const cause = 'has a DTSTART with no TZID, and defines several time zones';
    onAmbiguous(invalid(cause, 'Give `timeZone` beside it'));
  }
  return onlyDefinedZone(reading) ?? 'UTC';
}

/** Returns the zone in the value of a line that only hints at the zone of the rule. */
function zoneNamedBy(line: ContentLine | undefined, reading: Reading): string | undefined {
  if (!line) return undefined;
  const { resolveZone, onAmbiguous } = reading;
  const { name, value } = line;
  try {
    return resolveZone(value);
  } catch {
    const cause = `has ${name} ${show(value)}, which is not a known time zone`;
    onAmbiguous(invalid(cause, 'Give `timeZone` beside it'));
    return undefined;
  }
}

/**
 * By the standard, a rule that starts in UTC recurs in UTC. Some calendars let it recur in the zone
 * of the whole calendar, so the caller must choose if that could give other times.
 */
function checkRecursAlike(time: number, zone: string, reading: Reading): void {
  const { series, now, onAmbiguous } = reading;
  const rule = valueOf(series.event, 'RRULE');
  const offsets = new Set([toWall(time, zone) - time, ...offsetsOf(zone, now)]);
  if (!rule || (offsets.size === 1 && offsets.has(0))) return;
  const isOnSameDay = Math.floor(toWall(time, zone) / DAY) === Math.floor(time / DAY);
  const setsTimes = /BYHOUR|BYMINUTE|HOURLY|MINUTELY|SECONDLY/i.test(rule);
  if (offsets.size === 1 && isOnSameDay && !setsTimes) return;
  onAmbiguous(
    invalid(
      `starts in UTC, but its ${series.calendarZone!.name} is ${zone}, so it could recur in either`,
      `Give \`timeZone\` beside it, as '${zone}' or 'UTC'`,
    ),
  );
}
