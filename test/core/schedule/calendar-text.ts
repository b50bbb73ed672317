// Builds iCalendar text for the tests of rules, and lists when it occurs.
import { resolveTiming } from '../../../src/core/schedule/timing.js';
import { at, firstRuns, refusalOf, scheduleOf } from './support.js';

export const NOW = '2027-01-01T00:00Z';

type Lines = (string | string[])[];

export const component = (name: string, ...lines: Lines) =>
  [`BEGIN:${name}`, ...lines.flat(), `END:${name}`].join('\r\n');
export const calendar = (...lines: Lines) => component('VCALENDAR', 'VERSION:2.0', ...lines);
export const event = (...lines: Lines) => component('VEVENT', 'UID:standup', ...lines);

export const runs = (rrule: string, count = 9, more = {}) =>
  firstRuns({ rrule, ...more }, NOW, count);
export const stored = (rrule: string, more = {}) => scheduleOf({ rrule, ...more }, NOW);
export const refusal = (rrule: string, more = {}) => refusalOf(() => stored(rrule, more));
export const warning = (rrule: string) => resolveTiming({ rrule }, at(NOW)).warning;

/** Writes times of 2027, such as `01-12T08`, as `runs` gives them. */
export const in2027 = (...times: string[]) => times.map((time) => `2027-${time}:00Z`);
