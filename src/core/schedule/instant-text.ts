import { parseDuration } from './duration.js';
import { type OnAmbiguous, refusal, tidy } from './input.js';
import { asIso } from './instant-spelling.js';
import { fromWall, offsetAt, parseZone } from './zone.js';

export const FIX = "Give a Date, epoch milliseconds, or text such as '2027-01-31T09:00:00Z'";

const DATE = /(?<year>\d{4})(?<dash>-?)(?<month>\d\d)\k<dash>(?<day>\d\d)/;
const TIME =
  /(?<hour>\d\d|\d(?=:))(?::?(?<minute>\d\d)(?::?(?<second>\d\d)(?:[.,](?<part>\d+))?)?)?/;
const OFFSET =
  /(?<utc>Z|UTC|GMT)?(?:(?<sign>[+-])(?<hours>\d\d|\d(?!\d))(?::?(?<minutes>[0-5]\d))?)?/;
const ISO = new RegExp(
  `^${DATE.source}(?:(?: ?T ?| )${TIME.source} ?${OFFSET.source})?(?<notes>\\[.+\\])?$`,
  'i',
);
const ONLY_OFFSET = new RegExp(`^${OFFSET.source}$`, 'i');

type Fields = Partial<Record<string, string>>;

/** A parsed instant, with the time zone and the offset that the input named, if any. */
export interface ParsedInstant {
  time: number;
  zone?: string;
  /** In milliseconds ahead of UTC. */
  offset?: number;
}

export function readText(
  input: string,
  name: string,
  timeZone: string | undefined,
  onAmbiguous: OnAmbiguous,
): ParsedInstant {
  const text = tidy(input, name);
  const found = /^\d+$/.test(text) ? undefined : (ISO.exec(text) ?? ISO.exec(asIso(text, name)));
  if (!found?.groups) throw refusal(name, input, ...whyUnparsed(text));

  const fields: Fields = found.groups;
  const { year, month, day, hour = '0', minute = '00', second = '00', part = '' } = fields;
  const written = `${year}-${month}-${day}T${hour.padStart(2, '0')}:${minute}:${second}`;
  const wall = Date.parse(`${written}.${part.padEnd(3, '0').slice(0, 3)}Z`);
  // Date.parse rolls 30 February over into March.
  if (Number.isNaN(wall) || !new Date(wall).toISOString().startsWith(written)) {
    const fix = 'Give a day that the month has, and a time from 00:00 to 23:59:59';
    throw refusal(name, input, 'does not exist on the calendar', fix);
  }
  if (Number(fields.hours) > 18) throw refusal(name, input, 'has an offset that no zone has', FIX);

  // Other notes in brackets have an `=`, as in `[u-ca=iso8601]`.
  const named = /^\[!?([^=\]]+)\]/.exec(fields.notes ?? '')?.[1];
  const offset = offsetIn(fields);
  if (offset === undefined) {
    const zone = named === undefined ? undefined : parseZone(named, name);
    if (zone) return { time: fromWall(wall, zone), zone };
    if (timeZone !== undefined) return { time: fromWall(wall, parseZone(timeZone)) };
    const fix = `Add Z or an offset, as in '${written}Z', or set \`timeZone\``;
    throw refusal(name, input, 'has no time zone', fix);
  }

  const parsed = { time: wall - offset, offset };
  const contradiction = (cause: string, other: string) => {
    const fix = `Keep one of them, as in '${written}${other}'`;
    return refusal(name, input, `contradicts itself: ${cause}`, fix);
  };
  if (fields.utc?.toUpperCase() === 'Z' && offset !== 0) {
    onAmbiguous(contradiction('Z means UTC, and an offset follows it', 'Z'));
  }
  if (named === undefined) return parsed;

  const bracketOffset = offsetIn(ONLY_OFFSET.exec(named)?.groups ?? {});
  const zone = bracketOffset === undefined ? tryParseZone(named, name, onAmbiguous) : undefined;
  const expected = zone === undefined ? (bracketOffset ?? offset) : offsetAt(parsed.time, zone);
  // `Z` and `-00:00` state an instant but no local time, so they contradict no zone. Offsets are
  // compared to the minute, because historical ones are written without their seconds.
  const isLocal = offset !== 0 || fields.sign === '+';
  if (!isLocal || Math.abs(expected - offset) < 60_000) return { ...parsed, zone };
  onAmbiguous(contradiction('its zone has another offset at that time', zone ? `[${zone}]` : 'Z'));
  return parsed;
}

function offsetIn({ utc, sign, hours = '0', minutes = '0' }: Fields): number | undefined {
  if (!utc && !sign) return undefined;
  return (sign === '-' ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes));
}

function tryParseZone(text: string, name: string, onAmbiguous: OnAmbiguous): string | undefined {
  try {
    return parseZone(text, name);
  } catch (error) {
    onAmbiguous(error as Error);
    return undefined;
  }
}

function whyUnparsed(text: string): [cause: string, fix: string] {
  if (/^\d{1,2}[/.-] ?\d{1,2}[/.-] ?\d{2,4}\b/.test(text)) {
    const fix = "Write the year, month and day, as in '2027-04-03T09:00:00Z'";
    return ['is ambiguous: the day or the month may come first', fix];
  }
  if (/^\d+$/.test(text)) return ['is digits as text', FIX];
  if (/\d{4}.*\d [a-z]{2,3}t$/i.test(text) && !/gmt$/i.test(text)) {
    const fix = 'Give an offset such as +01:00, or a zone such as Europe/Paris, in its place';
    return ['ends in an abbreviation that may stand for several zones', fix];
  }
  if (isDuration(text)) {
    return ['looks like a duration', "For a delay, use `in`, as in { in: '15 minutes' }"];
  }
  return ['is not an ISO 8601 date', FIX];
}

function isDuration(text: string): boolean {
  try {
    return Boolean(parseDuration(text, 'in'));
  } catch {
    return false;
  }
}
