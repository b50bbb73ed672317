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

const NAMES = new Map(
  (Object.keys(UNITS) as Unit[]).flatMap((unit) =>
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

const CLOCK = /^(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$/;

/** By option name, the words that are ignored around its duration, as in `in: '1h from now'`. */
const FILLER = new Map([
  ['in', /^(?:in|after) | (?:from now|later)$/gi],
  ['every', /^every /gi],
]);

const FIX = "Write amounts with units, such as '90s', '1h30m', '15 minutes' or 'PT15M'";

/** Parses a duration that is written with units, as `h:mm:ss`, or in ISO 8601. */
export function readAmounts(input: string, name: string): Amounts {
  const typed = tidy(input, name).replace(FILLER.get(name) ?? '', '');
  const text = withDigits(typed.replace(/^\+ ?/, ''));
  const clock = CLOCK.exec(text);
  if (clock) return ISO_UNITS.slice(-3).map((unit, i) => [unit, Number(clock[i + 1])]);
  const iso = ISO.exec(text.replace(/ ?([a-z]) ?/gi, '$1'));
  if (iso) return ISO_UNITS.map((unit, i) => [unit, Number(iso[i + 1]?.replace(',', '.') ?? 0)]);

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
    if (mayMeanMonths(word!, units[i - 1], units[i + 1])) {
      const fix = `Write '${amount} minutes' or '${amount} months'`;
      throw refusal(name, input, 'could mean minutes or months', fix);
    }
  });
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

function whyUnparsed(rest: string, afterTerms: boolean): [cause: string, fix: string] {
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
