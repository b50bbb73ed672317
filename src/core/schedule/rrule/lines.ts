// The lines of iCalendar text (RFC 5545, section 3.1) that say when an event recurs.
import { show } from '../../message/show.js';
import { invalid } from './invalid.js';

const MAX_LENGTH = 100_000;
/** What a calendar writes beside a rule, and that changes none of its times. */
const BESIDE = /^(DTEND|DURATION|DTSTAMP|SUMMARY|DESCRIPTION|LOCATION|UID|X-.*)$/;
const UNSUPPORTED = ['RDATE', 'EXRULE', 'RECURRENCE-ID'];
const READ = ['DTSTART', 'RRULE', 'EXDATE'];

export interface Line {
  name: string;
  /** The `TZID`, as it is written. */
  zone?: string;
  /** In capitals, with no spaces. */
  value: string;
}

export function readLines(text: string): Line[] {
  if (text.length > MAX_LENGTH) throw invalid('is too long', 'Keep to 100,000 characters');
  const lines: Line[] = [];
  const within: string[] = [];
  let events = 0;
  for (const line of unfold(text).map(readLine)) {
    const { name, value } = line;
    if (name === 'BEGIN') {
      within.push(value);
      if (value === 'VEVENT' && ++events > 1) throw invalid('has several events', 'Give one');
    } else if (name === 'END') {
      within.pop();
    } else if (within.length > 0 && within.at(-1) !== 'VEVENT') {
      // A zone's own definition has a DTSTART and an RRULE too.
    } else if (READ.includes(name)) {
      lines.push(line);
    } else if (UNSUPPORTED.includes(name) || (within.length === 0 && !BESIDE.test(name))) {
      throw invalid(`has ${show(name)}, which is not supported`, 'Give DTSTART, RRULE and EXDATE');
    }
  }
  return lines;
}

/** A line that begins with a space goes on from the last, unless it is only indented, as in code. */
function unfold(text: string): string[] {
  return text
    .replace(/\p{Cf}/gu, '')
    .replace(/\r\n?/g, '\n')
    .replace(/\n[ \t](?![ \t]*(?:DTSTART|DTEND|RRULE|EXDATE|RDATE|EXRULE|BEGIN|END)[:;])/gi, '')
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
}

function readLine(line: string): Line {
  const tidy = (value: string) => value.replace(/\s/g, '').toUpperCase();
  if (/^[a-z]+ ?=[^:]*$/i.test(line)) return { name: 'RRULE', value: tidy(line) };
  const [, name, parameters, value] =
    /^([a-z][\w-]*) ?(;(?:"[^"]*"|[^":])*)?:(.*)$/is.exec(line) ?? [];
  if (!name) throw invalid(`has a line that cannot be read, ${show(line)}`);
  const zone = /; ?TZID=(?:"([^"]*)"|([^;]*))/i.exec(parameters ?? '');
  return { name: name.toUpperCase(), zone: zone?.[1] ?? zone?.[2], value: tidy(value!) };
}
