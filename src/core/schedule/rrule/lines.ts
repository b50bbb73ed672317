// Reads the content lines of iCalendar text (RFC 5545, section 3.1) that say when an event recurs.
import { show } from '../../message/show.js';
import { invalid } from './invalid.js';

const MAX_LENGTH = 100_000;
/** The properties that a calendar exports with a rule, and that do not affect its times. */
const IGNORED = /^(DTEND|DURATION|DTSTAMP|SUMMARY|DESCRIPTION|LOCATION|UID|X-.*)$/;
const UNSUPPORTED = ['RDATE', 'EXRULE', 'RECURRENCE-ID'];
const SUPPORTED = ['DTSTART', 'RRULE', 'EXDATE'];

export interface ContentLine {
  name: string;
  /** The `TZID`, as it is written. */
  zone?: string;
  /** The value in upper case, with no spaces. */
  value: string;
}

export function readLines(text: string): ContentLine[] {
  if (text.length > MAX_LENGTH) throw invalid('is too long', 'Keep to 100,000 characters');
  const lines: ContentLine[] = [];
  const openComponents: string[] = [];
  let events = 0;
  for (const line of unfold(text).map(readLine)) {
    const { name, value } = line;
    if (name === 'BEGIN') {
      openComponents.push(value);
      if (value === 'VEVENT') events++;
      if (events > 1) throw invalid('has several events', 'Give one');
    } else if (name === 'END') {
      openComponents.pop();
    } else if (openComponents.length > 0 && openComponents.at(-1) !== 'VEVENT') {
      // Skip other components, because a VTIMEZONE has a DTSTART and an RRULE of its own.
    } else if (SUPPORTED.includes(name)) {
      lines.push(line);
    } else if (UNSUPPORTED.includes(name) || (openComponents.length === 0 && !IGNORED.test(name))) {
      throw invalid(`has ${show(name)}, which is not supported`, 'Give DTSTART, RRULE and EXDATE');
    }
  }
  return lines;
}

/**
 * Splits the text into lines. A line that begins with a space continues the previous line, unless
 * it starts with a known property, and so is only indented, as in source code.
 */
function unfold(text: string): string[] {
  return text
    .replace(/\p{Cf}/gu, '')
    .replace(/\r\n?/g, '\n')
    .replace(/\n[ \t](?![ \t]*(?:DTSTART|DTEND|RRULE|EXDATE|RDATE|EXRULE|BEGIN|END)[:;])/gi, '')
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
}

function readLine(line: string): ContentLine {
  const tidy = (value: string) => value.replace(/\s/g, '').toUpperCase();
  if (/^[a-z]+ ?=[^:]*$/i.test(line)) return { name: 'RRULE', value: tidy(line) };
  const [, name, parameters, value] =
    /^([a-z][\w-]*) ?(;(?:"[^"]*"|[^":])*)?:(.*)$/is.exec(line) ?? [];
  if (!name) throw invalid(`has a line that cannot be read, ${show(line)}`);
  const zone = /; ?TZID=(?:"([^"]*)"|([^;]*))/i.exec(parameters ?? '');
  return { name: name.toUpperCase(), zone: zone?.[1] ?? zone?.[2], value: tidy(value!) };
}
