import { show } from '../message/show.js';
import { withDigits } from './duration-words.js';
import { refusal, tidy } from './input.js';

/** For each unit: the field of a `Span` that it adds to, its size there, and its short names. */
export const UNITS = {
  year: { field: 'months', size: 12, short: ['y', 'yr', 'yrs'] },
  quarter: { field: 'months', size: 3, short: [] },
  month: { field: 'months', size: 1, short: ['mo', 'mos', 'mon', 'mons', 'mth', 'mths'] },
  week: { field: 'days', size: 7, short: ['w', 'wk', 'wks'] },
  day: { field: 'days', size: 1, short: ['d'] },
  hour: { field: 'ms', size: 3_600_000, short: ['h', 'hr', 'hrs'] },
  minute: { field: 'ms', size: 60_000, short: ['m', 'min', 'mins'] },
  second: { field: 'ms', size: 1000, short: ['s', 'sec', 'secs'] },
  millisecond: { field: 'ms', size: 1, short: ['ms', 'msec', 'msecs', 'millis'] },
} as const;

export type Unit = keyof typeof UNITS;
export type Amounts = [unit: Unit, amount: number][];

/** The units, from the longest to the shortest. */
const BY_LENGTH = Object.keys(UNITS) as Unit[];

const NAMES = new Map(
  BY_LENGTH.flatMap((unit) =>
    [unit, `${unit}s`, ...UNITS[unit].short].map((word) => [word, unit] as const),
  ),
);

export function unitNamed(word: string): Unit | undefined {
  return NAMES.get(word.toLowerCase());
}

const ISO_UNITS: Unit[] = ['year', 'month', 'week', 'day', 'hour', 'minute', 'second'];
const isoTerms = (letters: string) => letters.replace(/./g, '(?:(\\d+(?:[.,]\\d+)?)$&)?');
const ISO = new RegExp(`^P(?!$)${isoTerms('YMWD')}(?:T(?!$)${isoTerms('HMS')})?$`, 'i');

/** Matches an amount, its unit and the separator before the next amount, as in `1 hour, and `. */
const TERM = /(\d+(?:\.\d+)?|\.\d+) ?([a-z]+)(?:\.(?!\d))? ?(?:, ?)?(?:and )?/giy;

/** Captures the words on either side of `a`, as in `2 hours a day`. */
const WORDS_AROUND_ARTICLE = /(?<![a-z])([a-z]+)\.? (?=an? ([a-z]+))/gi;

const CLOCK = /^(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$/;

/** By option name, the words that are ignored around its duration, as in `in: '1h from now'`. */
const FILLER = new Map([
  ['in', /^(?:in|after) | (?:from now|later)$/gi],
  ['every', /^every /gi],
]);

const FIX = "Write amounts with units, such as '90s', '1h30m', '15 minutes' or 'PT15M'";

export type Problem = [cause: string, fix: string];

/**
 * Parses a duration that is written with units, as `h:mm:ss`, or in ISO 8601. Text that 0.2.0 read
 * as a sum, but that may mean something else, is still read so, and reported to `onDoubt`.
 */
export function readAmounts(
  input: string,
  name: string,
  onDoubt: (doubt: Problem) => void,
): Amounts {
  const typed = tidy(input, name).replace(FILLER.get(name) ?? '', '');
  // A unit by itself stands for one of it in `every: 'every day'`.
  const isOneUnit = name === 'every' && Object.hasOwn(UNITS, typed.toLowerCase());
  const text = isOneUnit ? `1 ${typed}` : withDigits(typed.replace(/^\+ ?/, ''));
  const clock = CLOCK.exec(text);
  if (clock) return ISO_UNITS.slice(-3).map((unit, i) => [unit, Number(clock[i + 1])]);
  const iso = ISO.exec(text.replace(/ ?([a-z]) ?/gi, '$1'));
  if (iso) return ISO_UNITS.map((unit, i) => [unit, Number(iso[i + 1]?.replace(',', '.') ?? 0)]);

  const problem = whyNoLength(typed);
  if (problem) throw refusal(name, input, ...problem);
  const terms = [...text.matchAll(TERM)];
  const rest = text.slice(terms.reduce((length, term) => length + term[0].length, 0));
  if (rest || !text) throw refusal(name, input, ...whyUnparsed(rest, terms.length > 0));

  const amounts: Amounts = terms.map(([, amount, word]) => {
    const unit = unitNamed(word!);
    if (!unit) throw refusal(name, input, `has the unknown unit ${show(word)}`, FIX);
    return [unit, Number(amount)];
  });
  const units = amounts.map(([unit]) => unit);
  terms.forEach(([, amount, word], i) => {
    const before = units[i - 1];
    const after = units[i + 1];
    const fix = `Write '${amount} minutes' or '${amount} months'`;
    const doubt: Problem = ['could mean minutes or months', fix];
    if (mayMeanMonths(word!, before, after)) throw refusal(name, input, ...doubt);
    if (/^m$/i.test(word!) && (before === 'quarter' || after === 'year')) onDoubt(doubt);
  });
  if (units.some((unit, i) => unit === 'quarter' && i > 0 && units[i - 1] !== 'year')) {
    const cause = 'has a quarter that could be a fraction or three months';
    onDoubt([cause, "Write '1 hour 15 minutes' or '3 months 1 hour'"]);
  }
  if (mayBeRate(typed)) {
    onDoubt(['could be a rate or a sum', "For a sum, put the longer unit first: '1 day 2 hours'"]);
  }
  if (new Set(units).size < units.length) throw refusal(name, input, 'repeats a unit', FIX);
  return amounts;
}

/**
 * Returns whether the unit `m` or `M` might mean months. The neighbouring units decide: `1H30M` has
 * minutes, and `1y6m` probably does not. With no such neighbour, only `M` is ambiguous.
 */
function mayMeanMonths(word: string, before?: Unit, after?: Unit): boolean {
  if (word.toLowerCase() !== 'm' || before === 'hour' || after === 'second') return false;
  return word === 'M' || before === 'year' || after === 'week' || after === 'day';
}

function whyUnparsed(rest: string, afterTerms: boolean): Problem {
  if (/^\d+(\.\d+)?$/.test(rest)) {
    return afterTerms
      ? ['has no unit on its last amount', FIX]
      : ['has no unit', `Write '${rest}ms' or '${rest}s', or give milliseconds as a number`];
  }
  if (/^\d+:\d\d$/.test(rest)) {
    const fix = `Write '${rest}:00' for the first, or '0:${rest.padStart(5, '0')}' for the second`;
    return ['could mean hours and minutes, or minutes and seconds', fix];
  }
  if (/^ago$/i.test(rest) || /^- ?[\d.p]/i.test(rest)) {
    return ['is negative', 'Give a length of zero or more'];
  }
  if (/^\d+,\d/.test(rest)) {
    return ['has a comma that could mark decimals or thousands', "Write '1.5 hours' or '1500ms'"];
  }
  return ['is not a duration', FIX];
}

/** Explains words that name no one length, if the text has any. */
function whyNoLength(text: string): Problem | undefined {
  if (/\b(?:few|couple|several|some)\b/i.test(text)) return ['has no exact amount', FIX];
  if (/\bbi-?(?:weekly|monthly|annual|yearly)/i.test(text)) {
    return ['could mean twice in that time, or once in twice that time', FIX];
  }
  if (/\d ?\/ ?\d/.test(text)) {
    return ['is not a duration', "Write a fraction as in '1.5 hours' or 'an hour and a half'"];
  }
  return undefined;
}

/** Whether `a` stands between a unit and a longer one, as in `2 hours a day`. */
function mayBeRate(text: string): boolean {
  return [...text.matchAll(WORDS_AROUND_ARTICLE)].some(([, first, second]) => {
    const [part, whole] = [first!, second!].map(unitNamed);
    return part && whole && BY_LENGTH.indexOf(whole) < BY_LENGTH.indexOf(part);
  });
}
