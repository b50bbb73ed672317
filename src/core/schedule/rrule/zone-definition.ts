// Compares the clocks of an IANA zone with those that a VTIMEZONE defines (RFC 5545, section
// 3.6.5). Only the coming years are compared, because exports often have only the current rules.
import { DAY, offsetAt } from '../zone.js';
import { type Component, linesNamed, onlyLine, valueOf } from './components.js';
import { Expansion } from './expansion.js';
import { compact } from './lines.js';
import { readRule } from './rule.js';
import { readTime, readTimes } from './times.js';

/** Within seven years, the fourth Sunday of a month differs from its last at least once. */
const YEARS_COMPARED = 7;
const COMPARED = YEARS_COMPARED * 365 * DAY;
/** No real zone has more changes in the compared years, or more rules that are still in force. */
const MAX_CHANGES = 4 * YEARS_COMPARED;
const MAX_RULES = 4;

interface Change {
  time: number;
  before: number;
  after: number;
}

/** The offsets of a zone from `now` on. */
export interface Clocks {
  now: number;
  offset: number;
  changes: Change[];
}

/** Returns the clocks that a VTIMEZONE defines, or `undefined` if no real zone could have them. */
export function clocksOf(definition: Component, now: number): Clocks | undefined {
  const all: Change[] = [];
  let rules = 0;
  for (const observance of definition.children) {
    const before = readOffset(valueOf(observance, 'TZOFFSETFROM'));
    const after = readOffset(valueOf(observance, 'TZOFFSETTO'));
    const onsets = onsetsOf(observance, now);
    if (onsets?.hasRule) rules++;
    if (!onsets || Number.isNaN(before + after) || rules > MAX_RULES) return undefined;
    for (const wall of onsets.walls) all.push({ time: wall - before, before, after });
  }
  all.sort((a, b) => a.time - b.time);
  const changes = all.filter(({ time }) => time > now && time < now + COMPARED);
  const offset =
    changes[0]?.before ?? all.findLast(({ time }) => time <= now)?.after ?? all[0]?.before;
  return offset === undefined || changes.length > MAX_CHANGES
    ? undefined
    : { now, offset, changes };
}

/** Whether `zone` has these clocks. It may change them up to `slack` earlier or later. */
export function hasClocks(zone: string, { now, offset, changes }: Clocks, slack: number): boolean {
  const changesAlike = changes.every(
    ({ time, before, after }) =>
      offsetAt(time - slack - 1, zone) === before && offsetAt(time + slack, zone) === after,
  );
  const agreesAt = (sample: number) =>
    changes.some(({ time }) => Math.abs(time - sample) <= slack) ||
    offsetAt(sample, zone) === (changes.findLast(({ time }) => time <= sample)?.after ?? offset);
  return changesAlike && samplesFrom(now).every(agreesAt);
}

/** Whether two zones have the same offsets in the coming years. */
export function haveSameClocks(zone: string, other: string, now: number): boolean {
  return samplesFrom(now).every((time) => offsetAt(time, zone) === offsetAt(time, other));
}

/** Returns each offset that a zone has in the coming years. */
export function offsetsOf(zone: string, now: number): number[] {
  return [...new Set(samplesFrom(now).map((time) => offsetAt(time, zone)))];
}

/** Returns each offset that any of these VTIMEZONE components changes to. */
export function offsetsDefinedBy(definitions: Component[]): number[] {
  const observances = definitions.flatMap(({ children }) => children);
  return [...new Set(observances.map((each) => readOffset(valueOf(each, 'TZOFFSETTO'))))];
}

function samplesFrom(now: number): number[] {
  const step = 20 * DAY;
  return Array.from({ length: COMPARED / step }, (_, index) => now + index * step);
}

/**
 * Returns the wall times at which a STANDARD or DAYLIGHT part begins. For a rule that has ended,
 * its UNTIL stands for its last onset. `hasRule` is whether a rule is still in force.
 */
function onsetsOf(observance: Component, now: number) {
  const starts = ['DTSTART', 'RDATE'].flatMap((name) => linesNamed(observance, name));
  const walls = starts.flatMap((line) => readTimes(line, () => 'UTC')).map(({ wall }) => wall);
  const line = onlyLine(observance, 'RRULE');
  if (walls.length === 0) return undefined;
  if (!line) return { walls, hasRule: false };

  const rule = readRule(compact(line.value));
  const until = rule.UNTIL ? readTime('UNTIL', rule.UNTIL).wall : Infinity;
  if (until < now) return { walls: [...walls, until], hasRule: false };
  const lists = [rule.BYMONTH, rule.BYHOUR, rule.BYMINUTE, rule.BYSECOND];
  const isYearly = rule.FREQ === 'YEARLY' && lists.every((list) => !list || list.length === 1);
  if (!isYearly || (rule.COUNT ?? 0) > 1000) return undefined;
  const expansion = new Expansion(rule, walls[0]!);
  // UNTIL is in UTC, so the wall time of the last onset may be some hours after it.
  const last = Math.min(until + DAY, now + COMPARED + DAY);
  const onsets = new Set(walls);
  let wall = expansion.after(now - 366 * DAY);
  for (let count = 0; wall <= last; count++) {
    if (count > MAX_CHANGES) return undefined;
    onsets.add(wall);
    wall = expansion.after(wall);
  }
  return { walls: [...onsets], hasRule: true };
}

/** Reads an offset such as `+0100` or `-05:30` as milliseconds. Other text gives `NaN`. */
export function readOffset(text = ''): number {
  const [, sign, hours, minutes, seconds = 0] = /^([+-]?)(\d\d):?(\d\d)(\d\d)?$/.exec(text) ?? [];
  const size = (3600 * Number(hours) + 60 * Number(minutes) + Number(seconds)) * 1000;
  return sign === '-' ? -size : size;
}
