// Parses the `window` option, and formats a stored window as text.
import { PitstopValidationError } from '../errors.js';
import { checkKeys } from '../input/known-keys.js';
import { optional } from '../input/values.js';
import { refusal, tidy } from '../schedule/input.js';
import { DAY, parseZone } from '../schedule/zone.js';
import type { Window } from './window.js';

export interface WindowOptions {
  /** Such as `'09:00'` or `'9am'`. Default: the beginning of the day. */
  from?: string;
  /**
   * Exclusive. If it is earlier than `from`, the window closes on the next day. Default: the end of
   * the day.
   */
  to?: string;
  /** The days on which the window opens, such as `'mon-fri'` or `'sat,sun'`. Default: all. */
  days?: string | readonly string[];
}

const WEEKDAYS = ['monday', 'tuesday', 'wednesday', 'thursday', 'friday', 'saturday', 'sunday'];
const ALL_DAYS = WEEKDAYS.map((_, day) => day);

export function parseWindow(input: unknown, timeZone: string | null | undefined): Window {
  checkKeys(input, ['from', 'to', 'days'], '`window` option');
  if (timeZone === undefined || timeZone === null) {
    throw new PitstopValidationError(
      "`window` needs `timeZone` beside it, to say whose hours these are. Give one such as 'Europe/Paris'.",
    );
  }
  const given = input as WindowOptions;
  const from = (optional(given.from, (value) => parseTimeOfDay(value, 'window.from')) ?? 0) % DAY;
  const to = optional(given.to, (value) => parseTimeOfDay(value, 'window.to')) ?? DAY;
  if (from === to) {
    const fix = 'Leave out `from` and `to` for the whole day';
    throw refusal('window', input, 'closes at the time that it opens', fix);
  }
  return {
    from,
    to,
    days: optional(given.days, parseDays) ?? ALL_DAYS,
    timeZone: parseZone(timeZone),
  };
}

function parseTimeOfDay(input: unknown, name: string): number {
  const text = typeof input === 'string' ? tidy(input, name).toLowerCase() : '';
  const form = /^(\d\d?)(?:[:.h](\d\d)(?::(\d\d))?|h)? ?(?:([ap])\.? ?m\.?)?$/.exec(text);
  const hour = Number(form?.[1] ?? 0);
  const minute = Number(form?.[2] ?? 0);
  const second = Number(form?.[3] ?? 0);
  const meridiem = form?.[4];
  let hourOfDay = meridiem ? hour % 12 : hour;
  if (meridiem === 'p') hourOfDay += 12;
  const time = ((hourOfDay * 60 + minute) * 60 + second) * 1000;
  const isValidHour = !meridiem || (hour >= 1 && hour <= 12);
  if (form && isValidHour && minute < 60 && second < 60 && time <= DAY) return time;
  throw refusal(name, input, 'is not a time of day', "Give text such as '09:00' or '9:30 pm'");
}

function parseDays(input: unknown): number[] {
  const invalidDays = () =>
    refusal(
      'window.days',
      input,
      'is not days of the week',
      "Give names, such as 'mon-fri' or 'sat,sun'",
    );
  const texts: unknown[] = [input].flat();
  if (!texts.every((text) => typeof text === 'string')) throw invalidDays();
  const items = tidy(texts.join(','), 'window.days')
    .toLowerCase()
    .replace(/ ?- ?| (?:to|through) /g, '-')
    .replace(/\bweekdays?\b/g, 'mon-fri')
    .replace(/\bweekends?\b/g, 'sat-sun')
    .split(/\band\b|[ ,;]/)
    .filter(Boolean);
  const days = items.flatMap((item) => {
    const ends = item.split('-').map((name) => {
      const start = name.replace(/\.$/, '');
      return WEEKDAYS.findIndex((day) => start.length > 1 && `${day}s`.startsWith(start));
    });
    const [first, last = first] = ends as [number, number?];
    if (ends.length > 2 || ends.includes(-1)) throw invalidDays();
    return ALL_DAYS.filter((day) => (day - first + 7) % 7 <= (last - first + 7) % 7);
  });
  if (days.length === 0) throw invalidDays();
  return ALL_DAYS.filter((day) => days.includes(day));
}

/** Formats a window as options that `parseWindow` reads back as the same window. */
export function describeWindow({ from, to, days }: Window): Record<keyof WindowOptions, string> {
  const hour = (time: number) =>
    time === DAY ? '24:00' : new Date(time).toISOString().slice(11, time % 60_000 ? 19 : 16);
  const names = days.map((day) => WEEKDAYS[day]!.slice(0, 3));
  const isConsecutive = days.length > 2 && days.at(-1)! - days[0]! === days.length - 1;
  return {
    from: hour(from),
    to: hour(to),
    days: isConsecutive ? `${names[0]}-${names.at(-1)}` : names.join(','),
  };
}
