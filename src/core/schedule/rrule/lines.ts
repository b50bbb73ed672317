// Splits iCalendar text into its content lines (RFC 5545, section 3.1).
import { show } from '../../message/show.js';
import { invalid } from './invalid.js';

/** The most characters that are read or stored. 0.2.0 has the same limit. */
export const MAX_LENGTH = 100_000;

export interface ContentLine {
  /** In upper case. */
  name: string;
  /** All that stands between the name and the value, such as `;TZID=Europe/Paris`. */
  parameters: string;
  value: string;
}

/** Matches the start of any property. */
const PROPERTY = /^[a-z][\w-]* ?(?::|;[^:]*:)/i;
/** Matches the start of a property whose value has a fixed syntax, and so is never free text. */
const STRUCTURED = /^(?:(?:BEGIN|END|DT(?:START|END)|(?:R|EX)(?:RULE|DATE)) ?[:;]|FREQ=)/i;
/** Matches the start of a property that cannot be the rest of a structured one. */
const WELL_KNOWN = new RegExp(
  '^(?:BEGIN|END|DT(?:START|END|STAMP)|(?:R|EX)(?:RULE|DATE)|RECURRENCE-ID|DURATION|STATUS|' +
    'SEQUENCE|SUMMARY|DESCRIPTION|LOCATION|UID|VERSION|PRODID|CALSCALE|METHOD|TZID|X-[\\w-]+)[:;]',
  'i',
);
const HOLDS_TIMES = /^(?:DTSTART|EXDATE|RDATE|RECURRENCE-ID)$/;

export function readLines(text: string): ContentLine[] {
  if (text.length > MAX_LENGTH) {
    throw invalid('is too long', 'Keep to 100,000 characters, and give one event of a calendar');
  }
  return unfold(text).map(readLine);
}

/** Returns the value of a parameter such as `TZID`, without its quotes. */
export function parameterOf({ parameters }: ContentLine, name: string): string | undefined {
  for (const [, key, quoted, plain] of parameters.matchAll(
    /; ?([\w-]+) ?= ?(?:"([^"]*)"|([^;]*))/g,
  )) {
    if (key!.toUpperCase() === name) return (quoted ?? plain)!.trim();
  }
  return undefined;
}

/** Returns a value that is not free text in upper case, with no spaces. */
export function compact(value: string): string {
  return value.replace(/\s/g, '').toUpperCase();
}

/**
 * Joins each folded line to the line before it. By the standard, every line that begins with a
 * space is folded. Text in source code is often indented too, so `beginsProperty` tells them apart.
 */
function unfold(text: string): string[] {
  const rows = text
    .replace(/\p{Cf}/gu, '')
    .trim()
    .split(/[\r\n]+/);
  const lines: string[][] = [[rows.shift()!]];
  // In source code the first row follows the quote, so it takes the indentation of the others.
  let margin = rows.reduce((least, row) => Math.min(least, indentOf(row)), Infinity);
  for (const [index, row] of rows.entries()) {
    const indent = indentOf(row);
    const line = lines.at(-1)!;
    // A row that is no deeper, and is folded itself, begins a line even if its name is cut short.
    const isFolded = indent <= margin && /^\s+\S/.test(rows[index + 1]?.slice(indent) ?? '');
    if (indent === 0 || isFolded || beginsProperty(row.trimStart(), line[0]!, indent > margin)) {
      lines.push([row.trimStart()]);
      margin = indent;
    } else {
      line.push(row.slice(Math.min(indent, margin + 1)));
    }
  }
  return lines.map((parts) => parts.join('').trim()).filter(Boolean);
}

/** A blank row has no indentation of its own, and counts as deeper than any other. */
function indentOf(row: string): number {
  const indent = row.search(/\S/);
  return indent < 0 ? Infinity : indent;
}

/**
 * Whether an indented row begins a property. A fold is deeper than the row that began its line,
 * which is `previous`. Free text may be folded before any word, even `End:`.
 */
function beginsProperty(row: string, previous: string, isDeeper: boolean): boolean {
  if (/^FREQ=/i.test(row)) return /^DTSTART[:;]/i.test(previous);
  return isDeeper ? WELL_KNOWN.test(row) && STRUCTURED.test(previous) : PROPERTY.test(row);
}

function readLine(line: string): ContentLine {
  if (/^[a-z]+ ?=(?:[^:]*$|.*\bDTSTART\b)/i.test(line)) {
    return { name: 'RRULE', parameters: '', value: line };
  }
  const name = /^[a-z][\w-]*(?= ?[:;])/i.exec(line)?.[0].toUpperCase();
  const colon = name === undefined ? -1 : colonBeforeValue(name, line);
  if (colon < 0) throw invalid(`has a line that cannot be read, ${show(line)}`);
  return {
    name: name!,
    parameters: line.slice(name!.length, colon),
    value: line.slice(colon + 1).trim(),
  };
}

function colonBeforeValue(name: string, line: string): number {
  const outsideQuotes = line.replace(/"[^"]*"/g, (quoted) => ' '.repeat(quoted.length));
  // Outlook may leave the quotes off a TZID with a colon, such as `(UTC+01:00) Amsterdam`.
  const beforeDate = HOLDS_TIMES.test(name) ? outsideQuotes.search(/: ?\d{4}-?\d\d-?\d\d/) : -1;
  return beforeDate < 0 ? outsideQuotes.indexOf(':') : beforeDate;
}
