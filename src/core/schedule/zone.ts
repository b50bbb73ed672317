import { IANAZone } from 'luxon';
import { refusal, tidy } from './input.js';
import { memoize } from './memoize.js';

// A "wall time" is what a zone's clocks show, written as if it were epoch milliseconds in UTC.
// Luxon's DateTime is not used to convert one, because its choice between the two passes of a
// repeated hour depends on the host's current time.

export const DAY = 86_400_000;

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
  const midnight = Math.floor(time / DAY) * DAY;
  const { before, change, after } = offsetsOn(`${zone} ${midnight}`, midnight, zone);
  return time < change ? before : after;
}

/** Caches a zone's offsets for a whole UTC day, because looking up an offset is slow. */
const offsetsOn = memoize(10_000, (_key, midnight: number, zone: string) => {
  const lookUp = (time: number) => lookUpOffset(time, zone);
  const before = lookUp(midnight);
  const after = lookUp(midnight + DAY);
  const change = before === after ? Infinity : findOffsetChange(lookUp, midnight, midnight + DAY)!;
  return { before, change, after };
});

function lookUpOffset(time: number, zone: string): number {
  return Math.round(IANAZone.create(zone).offset(time) * 60_000);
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
    const middle = Math.floor((from + to) / 2);
    if (offsetOf(middle) === offset) from = middle;
    else to = middle;
  }
  return to;
}
