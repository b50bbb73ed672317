// Finds the one recurring event in iCalendar text, with all else that affects its times.
import { show } from '../../message/show.js';
import type { OnAmbiguous } from '../input.js';
import { type Component, linesNamed, readComponents, valueOf } from './components.js';
import { withoutInlineStart } from './inline-start.js';
import { invalid } from './invalid.js';
import { compact, type ContentLine, readLines } from './lines.js';

export interface Series {
  /** The event that has the rule. Its name is empty if the text is only lines, with no BEGIN. */
  event: Component;
  /** The events with a RECURRENCE-ID. Each moves, cancels or only retitles one occurrence. */
  overrides: Component[];
  /** The VTIMEZONE components. */
  definitions: Component[];
  /** The line that names the zone of the whole calendar, such as X-WR-TIMEZONE. */
  calendarZone?: ContentLine;
}

const TIME_PROPERTIES = /^(DTSTART|RRULE|EXDATE|RDATE|EXRULE|RECURRENCE-ID)$/;
const ZONE_PROPERTIES = /^(X-WR-TIMEZONE|TIMEZONE-ID|TZID|X-LIC-LOCATION)$/;
/**
 * The other properties that may stand outside an event. An unknown one is refused there, as it may
 * be a misspelling.
 */
const OTHER_PROPERTIES = /^(DTEND|DURATION|DTSTAMP|SUMMARY|DESCRIPTION|LOCATION|UID|STATUS|X-.*)$/;

export function readSeries(text: string, onAmbiguous: OnAmbiguous): Series {
  const root = readComponents(readLines(text).flatMap(withoutInlineStart), onAmbiguous);
  checkLooseLines(root);
  const calendars = [root, ...root.children.filter(({ name }) => name === 'VCALENDAR')];
  const named = (name: string) =>
    calendars.flatMap(({ children }) => children.filter((child) => child.name === name));
  const events = named('VEVENT').length > 0 ? named('VEVENT') : named('VTODO');
  const overrides = events.filter(isOverride);
  const main = mainEventOf(events);

  // A line that was added outside the event, such as an EXDATE, can only be meant for that event.
  const around = calendars.flatMap(({ lines }) => lines);
  const lines = [...(main?.lines ?? []), ...around];
  const event = { name: main?.name ?? '', lines, children: [] };
  checkSupported(event, onAmbiguous);
  const calendarZone = lines.find(({ name, value }) => ZONE_PROPERTIES.test(name) && value);
  return { event, overrides, definitions: named('VTIMEZONE'), calendarZone };
}

export function isCancelled(event: Component): boolean {
  return /^CANCELL?ED$/.test(compact(valueOf(event, 'STATUS') ?? ''));
}

/** Returns the number of an event's revision. */
export function sequenceOf(event: Component): number {
  return Number(valueOf(event, 'SEQUENCE')) || 0;
}

/** Returns the latest revisions among several copies of one event. */
export function latestOf(events: Component[]): Component[] {
  const latest = Math.max(...events.map(sequenceOf));
  return events.filter((event) => sequenceOf(event) === latest);
}

function isOverride(event: Component): boolean {
  return valueOf(event, 'RECURRENCE-ID') !== undefined;
}

function mainEventOf(events: Component[]): Component | undefined {
  const uids = new Set(events.map((event) => valueOf(event, 'UID')));
  const mains = events.filter((event) => !isOverride(event));
  const [main, other] = uids.has(undefined) ? mains : latestOf(mains);
  uids.delete(undefined);
  if (other || uids.size > 1) {
    throw invalid('has several events', 'Give one, with the moved occurrences that share its UID');
  }
  return main ?? events[0];
}

function checkLooseLines({ lines }: Component): void {
  const known = [TIME_PROPERTIES, ZONE_PROPERTIES, OTHER_PROPERTIES];
  const unknown = lines.find(({ name }) => !known.some((names) => names.test(name)));
  if (unknown) {
    const fix = 'Give DTSTART, RRULE, RDATE and EXDATE';
    throw invalid(`has ${show(unknown.name)}, which is not supported`, fix);
  }
}

function checkSupported(event: Component, onAmbiguous: OnAmbiguous): void {
  if (isOverride(event)) {
    const fix = 'Give it together with the event that has the same UID and the RRULE';
    throw invalid('has a RECURRENCE-ID, but not the event whose occurrence it changes', fix);
  }
  if (valueOf(event, 'EXRULE')) {
    throw invalid('has "EXRULE", which is not supported', 'List the times in EXDATE');
  }
  const scales = ['CALSCALE', 'X-MICROSOFT-CALSCALE'].flatMap((name) => linesNamed(event, name));
  const scale = scales.find(({ value }) => !/^GREGORIAN/.test(compact(value)));
  if (scale) {
    const cause = `has the ${scale.name} ${show(scale.value)}, which is not supported`;
    onAmbiguous(invalid(cause, 'Give a rule in the Gregorian calendar'));
  }
  if (isCancelled(event) || compact(valueOf(event, 'METHOD') ?? '') === 'CANCEL') {
    onAmbiguous(invalid('is an event that is cancelled', 'To end its schedule, call `remove`'));
  }
}
