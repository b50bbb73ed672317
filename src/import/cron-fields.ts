// Parses the cron syntax of cron-parser, the library with which Agenda and Pulse read a pattern.
// That syntax is narrower than Pitstop's. It has no wrapping range, full name, `W`, `L-1` or `+`.

/** One item of a field's list, such as `5`, `1-5` or `0/15`. */
export interface Item {
  text: string;
  /** The numbers that it stands for. `L` has none, and `5L` and `5#2` have their weekday. */
  values: number[];
  /** The bounds of an item that has a `*`, a `-` or a step. */
  range?: { from: number; to: number };
}

export interface CronFields {
  /** The hour, the minute, and the second if there is one. */
  time: Item[][];
  day: Item[];
  month: Item[];
  weekday: Item[];
}

interface Syntax {
  first: number;
  last: number;
  names?: string[];
  /** Matches an item that is neither a number nor a range, and captures its number. */
  special?: RegExp;
}

/** The fields from right to left, because the leftmost (seconds) is optional. */
const SYNTAXES: Syntax[] = [
  {
    first: 0,
    last: 7,
    names: 'sun mon tue wed thu fri sat'.split(' '),
    special: /^([0-7])(?:L|#[1-5])$/,
  },
  { first: 1, last: 12, names: 'jan feb mar apr may jun jul aug sep oct nov dec'.split(' ') },
  { first: 1, last: 31, special: /^L$/ },
  { first: 0, last: 23 },
  { first: 0, last: 59 },
  { first: 0, last: 59 },
];

const NUMBER_OR_RANGE = /^(?:([*?])|(\d+)(?:-(\d+))?)(?:\/(\d+))?$/;

/** Parses five fields or more. Returns `undefined` if they are outside cron-parser's syntax. */
export function parseFields(texts: string[]): CronFields | undefined {
  if (texts.length > SYNTAXES.length) return undefined;
  const fields: Item[][] = [];
  for (const [index, text] of texts.toReversed().entries()) {
    const items = text.split(',').map((item) => parseItem(item, SYNTAXES[index]!));
    if (!items.every((item) => item !== undefined)) return undefined;
    // A weekday with `#` must be the only item of its field.
    if (items.length > 1 && text.includes('#')) return undefined;
    fields.push(items);
  }
  const [weekday, month, day, ...time] = fields;
  return { time, day: day!, month: month!, weekday: weekday! };
}

function parseItem(given: string, { first, last, names = [], special }: Syntax): Item | undefined {
  const text = given.replace(/(?<=^|-)[a-z]{3}(?!\d)/gi, (name) => {
    const index = names.indexOf(name.toLowerCase());
    return index < 0 ? name : String(first + index);
  });
  const specialMatch = special?.exec(text);
  if (specialMatch) return { text, values: specialMatch.slice(1).map(Number) };

  const match = NUMBER_OR_RANGE.exec(text);
  if (!match) return undefined;
  const [, wildcard, fromText, toText, stepText] = match;
  const isOpenEnded = wildcard !== undefined || stepText !== undefined;
  const from = Number(fromText ?? first);
  const to = Number(toText ?? (isOpenEnded ? last : from));
  const step = Number(stepText ?? 1);
  if (from < first || to > last || from > to || step === 0) return undefined;

  const values: number[] = [];
  for (let value = from; value <= to; value += step) values.push(value);
  return isOpenEnded || toText ? { text, values, range: { from, to } } : { text, values };
}
