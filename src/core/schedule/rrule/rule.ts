// Parses the parts of an RRULE (RFC 5545, section 3.3.10).
import { show } from '../../message/show.js';
import { invalid } from './invalid.js';

const FREQUENCIES = [
  'SECONDLY',
  'MINUTELY',
  'HOURLY',
  'DAILY',
  'WEEKLY',
  'MONTHLY',
  'YEARLY',
] as const;
export const WEEKDAYS = ['MO', 'TU', 'WE', 'TH', 'FR', 'SA', 'SU'];
/**
 * The allowed range of each part. A part that allows negative numbers counts those from the end,
 * and does not allow 0.
 */
const RANGES = {
  BYSECOND: [0, 59],
  BYMINUTE: [0, 59],
  BYHOUR: [0, 23],
  BYMONTHDAY: [-31, 31],
  BYYEARDAY: [-366, 366],
  BYWEEKNO: [-53, 53],
  BYMONTH: [1, 12],
  BYSETPOS: [-366, 366],
} as const;

type List = keyof typeof RANGES;

export interface Rule extends Partial<Record<List, number[]>> {
  FREQ: (typeof FREQUENCIES)[number];
  INTERVAL: number;
  COUNT?: number;
  /** Left as text, because its time zone is not known here. */
  UNTIL?: string;
  /** The first day of the week. Monday is 0, here and in `BYDAY`. */
  WKST: number;
  /** An `nth` of 0 means every such weekday. */
  BYDAY?: { weekday: number; nth: number }[];
}

/** `text` must be in upper case, with no spaces. */
export function readRule(text: string): Rule {
  const parts = new Map<string, unknown>();
  for (const part of text.split(';').filter(Boolean)) {
    const [, name, value] = /^([A-Z-]+)=(.+)$/.exec(part) ?? [];
    if (!name) throw invalid(`has ${show(part)}, which is not like FREQ=WEEKLY`);
    if (parts.has(name)) throw invalid(`has ${name} twice`);
    parts.set(name, readPart(name, value!));
  }
  if (!parts.has('FREQ')) throw invalid('has no FREQ');
  const rule = { INTERVAL: 1, WKST: 0, ...Object.fromEntries(parts) } as Rule;
  const { FREQ, BYDAY, BYWEEKNO } = rule;
  if (rule.COUNT && rule.UNTIL) throw invalid('has both COUNT and UNTIL', 'Keep one');
  if (BYWEEKNO && FREQ !== 'YEARLY') throw invalid('has BYWEEKNO, which needs FREQ=YEARLY');
  if (BYDAY?.some(({ nth }) => nth) && (BYWEEKNO || (FREQ !== 'MONTHLY' && FREQ !== 'YEARLY'))) {
    throw invalid('numbers a day in BYDAY, which needs FREQ=MONTHLY or YEARLY, and no BYWEEKNO');
  }
  return rule;
}

function readPart(name: string, value: string): unknown {
  const wrong = (wanted: string) => invalid(`has ${name}=${show(value)}`, `Give ${wanted}`);
  const weekday = (text = '') => {
    if (WEEKDAYS.includes(text)) return WEEKDAYS.indexOf(text);
    throw wrong(`days such as ${name === 'WKST' ? 'MO or SU' : 'MO,WE or 2TU or -1FR'}`);
  };
  switch (name) {
    case 'FREQ':
      if ((FREQUENCIES as readonly string[]).includes(value)) return value;
      throw wrong(`one of ${FREQUENCIES.join(', ')}`);
    case 'INTERVAL':
    case 'COUNT':
      if (/^\d{1,9}$/.test(value) && Number(value) > 0) return Number(value);
      throw wrong('a whole number from 1');
    case 'UNTIL':
      return value;
    case 'WKST':
      return weekday(value);
    case 'BYDAY':
      return [...new Set(value.split(','))].map((item) => {
        const [, nth = 0, day] = /^([+-]?(?:0?[1-9]|[1-4]\d|5[0-3]))?([A-Z]+)$/.exec(item) ?? [];
        return { weekday: weekday(day), nth: Number(nth) };
      });
  }
  if (!Object.hasOwn(RANGES, name)) throw invalid(`has ${show(name)}, which is not supported`);

  const [least, most] = RANGES[name as List];
  const numbers = value.split(',').map((item) => (/^[+-]?\d+$/.test(item) ? Number(item) : NaN));
  if (numbers.every((n) => n >= least && n <= most && (n !== 0 || least === 0))) {
    return [...new Set(numbers)].sort((a, b) => a - b);
  }
  throw wrong(`numbers from ${least} to ${most}${least < 0 ? ', but not 0' : ''}`);
}
