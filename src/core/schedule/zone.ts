import { IANAZone } from 'luxon';
import { refusal, tidy } from './input.js';
import { memoize } from './memoize.js';

// A "wall time" is what a zone's clocks show, written as if it were epoch milliseconds in UTC.
// Luxon's DateTime is not used to convert one, because its choice between the two passes of a
// repeated hour depends on the host's current time.

export const DAY = 86_400_000;
const QUARTER_HOUR = 900_000;

const FIX = "Give an IANA name, such as 'Europe/Paris' or 'UTC'";

/** Validates the name of a time zone, and returns it in one spelling, whatever its letter case. */
export function parseZone(input: unknown, name = 'timeZone'): string {
  if (typeof input !== 'string') throw refusal(name, input, 'is not text', FIX);
  return parseZoneText(input, name);
}

const parseZoneText = memoize(1000, (input, name: string) => {
  const text = tidy(input, name)
    .toLowerCase()
    .replace(/ ?\/ ?/g, '/')
    .replaceAll(' ', '_');
  if (/^(utc|gmt|z)$/.test(text)) return 'UTC';
  if (/^(utc|gmt)?_?[+-]/.test(text)) {
    throw refusal(name, input, 'is an offset and cannot follow clock changes', FIX);
  }
  // Intl accepts some abbreviations, but may misread them: it takes BST for Bangladesh.
  if (/^[a-z]{2,3}t$/.test(text)) {
    throw refusal(name, input, 'is an abbreviation and may stand for several zones', FIX);
  }
  if (!IANAZone.isValidZone(text)) throw refusal(name, input, 'is not a known time zone', FIX);

  const known = new Intl.DateTimeFormat('en-US', { timeZone: text }).resolvedOptions().timeZone;
  if (known === 'UTC' || known.toLowerCase() === text) return known;
  // Keep the given name. Intl would rename it (Kyiv to Kiev), and releases of Node differ in that.
  return text.replace(/^us\b|(?<![a-z])[a-z]/g, (initial) => initial.toUpperCase());
});

/** How far the zone's clocks are ahead of UTC at `time`, in milliseconds. */
export function offsetAt(time: number, zone: string): number {
  if (zone === 'UTC') return 0;
  const { before, change, after } = offsetsOn(Math.floor(time / DAY), zone);
  return time < change ? before : after;
}

/** A zone's offsets on one UTC day, and the time of the change between them, or `Infinity`. */
interface DayOffsets {
  before: number;
  change: number;
  after: number;
}

/** Caches the offsets by zone and day, because looking one up is slow. It is emptied when full. */
const cache = new Map<string, Map<number, DayOffsets>>();
const MAX_CACHED_DAYS = 30_000;
let cachedDays = 0;

function offsetsOn(day: number, zone: string): DayOffsets {
  const cached = cache.get(zone)?.get(day);
  if (cached) return cached;
  if (cachedDays >= MAX_CACHED_DAYS) {
    cache.clear();
    cachedDays = 0;
  }
  const days = cache.get(zone) ?? new Map<number, DayOffsets>();
  const lookUp = (time: number) => lookUpOffset(time, zone);
  const midnight = day * DAY;
  const before = days.get(day - 1)?.after ?? lookUp(midnight);
  const after = days.get(day + 1)?.before ?? lookUp(midnight + DAY);
  const change = before === after ? Infinity : findOffsetChange(lookUp, midnight, midnight + DAY)!;
  const offsets = { before, change, after };
  cache.set(zone, days.set(day, offsets));
  cachedDays++;
  return offsets;
}

const offsetFormatOf = memoize(
  1000,
  // With no other field, Intl would also write the whole date, which takes longer.
  (timeZone) =>
    new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset', second: 'numeric' }),
);

/** Asks Intl for the offset itself, which is several times quicker than Luxon's way. */
function lookUpOffset(time: number, zone: string): number {
  if (Number.isNaN(new Date(time).getTime())) return NaN;
  // The text ends in an offset such as `GMT-05:00` or `GMT+00:09:21`, or in `GMT` alone.
  const [, sign, hours = 0, minutes = 0, seconds = 0] =
    /([+\u2212-])(\d\d):(\d\d)(?::(\d\d))?/.exec(offsetFormatOf(zone).format(time)) ?? [];
  const size = (3600 * Number(hours) + 60 * Number(minutes) + Number(seconds)) * 1000;
  return sign === '+' || size === 0 ? size : -size;
}

export function toWall(time: number, zone: string): number {
  return time + offsetAt(time, zone);
}

/**
 * Converts a wall time to an instant. A wall time that occurs twice resolves to its first pass. One
 * that a clock change skips is moved later by the length of the gap.
 */
export function fromWall(wall: number, zone: string): number {
  const before = offsetAt(wall - DAY, zone);
  if (offsetAt(wall - before, zone) === before) return wall - before;
  const after = offsetAt(wall + DAY, zone);
  return wall - (offsetAt(wall - after, zone) === after ? after : before);
}

/**
 * Returns the time of the clock change that is after `from` and not after `to`, or `null`. `to`
 * must be at most a day after `from`.
 */
export function clockChange(from: number, to: number, zone: string): number | null {
  return findOffsetChange((time) => offsetAt(time, zone), from, to);
}

function findOffsetChange(
  offsetOf: (time: number) => number,
  from: number,
  to: number,
): number | null {
  const offset = offsetOf(from);
  if (offsetOf(to) === offset) return null;
  while (to - from > 1) {
    const middle = nextGuess(from, to);
    if (offsetOf(middle) === offset) from = middle;
    else to = middle;
  }
  return to;
}

/**
 * Returns a time between two others for a binary search. Nearly every clock change is on a quarter
 * of an hour, so the search tries those first, and then the millisecond before the one it found.
 */
function nextGuess(from: number, to: number): number {
  const middle = Math.floor((from + to) / 2);
  const rounded = Math.round(middle / QUARTER_HOUR) * QUARTER_HOUR;
  if (rounded > from && rounded < to) return rounded;
  return to % QUARTER_HOUR === 0 ? to - 1 : middle;
}
