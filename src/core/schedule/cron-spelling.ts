// 0.1.0 passes stored patterns directly to Croner. So syntax that Croner cannot read is rewritten
// here into a form that it can, and all other syntax is left unchanged.

const NICKNAMES = new Map([
  ['@secondly', '* * * * * *'],
  ['@minutely', '* * * * *'],
  ['@weekdays', '0 0 * * 1-5'],
  ['@weekends', '0 0 * * 0,6'],
]);

const MONTHS =
  'JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER';
const WEEKDAYS = 'SUNDAY MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY';

interface Field {
  first: number;
  last: number;
  names?: string[];
}

const WEEKDAY: Field = { first: 0, last: 6, names: WEEKDAYS.split(' ') };

/** The fields from right to left, because the leftmost (seconds) is optional. */
const FIELDS: Field[] = [
  WEEKDAY,
  { first: 1, last: 12, names: MONTHS.split(' ') },
  { first: 1, last: 31 },
  { first: 0, last: 23 },
  { first: 0, last: 59 },
  { first: 0, last: 59 },
];

/** `cron` must be a nickname in lower case, or five or six fields in upper case. */
export function respell(cron: string): string {
  if (cron.startsWith('@')) return NICKNAMES.get(cron) ?? cron;
  return cron
    .split(' ')
    .map((text, index, all) => respellField(text, FIELDS[all.length - 1 - index]!))
    .join(' ');
}

function respellField(text: string, field: Field): string {
  return text
    .replace(/[A-Z]{4,}/g, (word) => shortName(word, field) ?? word)
    .replace(/\bL-0+\b/g, 'L')
    .replace(
      /(?<=^\+?|,)(\w+)-(\w+)(?:\/(\d+))?(?=,|$)/g,
      (range, from: string, to: string, step?: string) => unwrap(from, to, step, field) ?? range,
    );
}

function shortName(word: string, { names = [] }: Field): string | undefined {
  return names.find((name) => `${name}S`.startsWith(word))?.slice(0, 3);
}

/**
 * Rewrites a range that wraps around, such as the hours `22-2`, as a list such as `22-23,0-2`.
 * Returns `undefined` for any other range.
 */
function unwrap(fromText: string, toText: string, step: string | undefined, field: Field) {
  const { first, last } = field;
  const from = valueOf(fromText, field);
  // At the end of a range, Croner reads the name of Sunday as 7.
  const to = field === WEEKDAY && toText === 'SUN' ? 7 : valueOf(toText, field);
  const inField = to >= first && from <= (field === WEEKDAY ? 7 : last);
  if (!(from > to && inField) || Number(step) === 0) return undefined;

  if (step === undefined) {
    const range = (a: number, b: number) => {
      if (a > b) return [];
      return a === b ? `${a}` : `${a}-${b}`;
    };
    return [range(from, last), range(first, to)].flat().join(',');
  }
  const size = last - first + 1;
  const values: number[] = [];
  for (let value = from; value <= to + size; value += Number(step)) {
    values.push(value > last ? value - size : value);
  }
  return values.join(',');
}

function valueOf(text: string, { first, names = [] }: Field): number {
  if (/^\d+$/.test(text)) return Number(text);
  const index = names.findIndex((name) => name.slice(0, 3) === text);
  return index < 0 ? NaN : first + index;
}
