import { refusal } from './input.js';

const MONTHS =
  'january february march april may june july august september october november december';
const WEEKDAYS = 'sunday monday tuesday wednesday thursday friday saturday';

const YEAR_FIRST = /^(\d{4})([/.-])(\d\d?)\2(\d\d?)(?!\d)/;
const WEEKDAY = /(?:(?<weekday>[a-z]{3,})\.?,? )?/;
const DAY = '\\d{1,2}(?:st|nd|rd|th)?';
const IN_WORDS = [
  `(?<day>${DAY})[ -](?<month>[a-z]{3,})\\.?,?[ -]`,
  `(?<month>[a-z]{3,})\\.? (?<day>${DAY}),? `,
].map(
  (date) => new RegExp(`^${WEEKDAY.source}${date}(?<year>\\d{4})(?:,? (?:at )?(?<time>.+))?$`, 'i'),
);

/** Rewrites a date as ISO 8601, from the formats of mail headers, Go, `Date.toString` and prose. */
export function asIso(text: string, name: string): string {
  return withNumericDate(text, name)
    .replace(
      YEAR_FIRST,
      (_all, year: string, _separator, month: string, day: string) =>
        `${year}-${twoDigits(month)}-${twoDigits(day)}`,
    )
    .replace(/ (0?[1-9]|1[0-2])((?::\d\d){0,2}) ?([ap])\.?m\b\.?/i, to24Hours)
    .replace(/ m=[+-][\d.]+$/, '')
    .replace(OFFSET_AND_LABEL, (_all, offset: string, label: string) => {
      if (!/^(UTC|GMT|Z)$/i.test(label) || !/[1-9]/.test(offset)) return offset;
      const fix = `Keep one of them: the offset, or ${label}`;
      throw refusal(name, text, `contradicts itself: ${label} has no offset`, fix);
    })
    .replace(/ ([a-z]+(?:\/[\w+-]+)+)$/i, '[$1]')
    .replace(/ \[/, '[');
}

/** Matches an offset after a time, followed by a label for it: `+0100 CET` or `+0100 (Paris)`. */
const OFFSET_AND_LABEL = /(?<=:\d\d\S* ?(?:GMT|UTC)?)([+-]\d\d:?\d\d) ([a-z]{1,5}|\(.+\))$/i;

function withNumericDate(text: string, name: string): string {
  const found = IN_WORDS.map((form) => form.exec(text)?.groups).find(Boolean);
  const month = indexIn(MONTHS, found?.month);
  if (!found || month < 0) return text;

  const date = `${found.year}-${twoDigits(month + 1)}-${twoDigits(parseInt(found.day!))}`;
  if (found.weekday !== undefined) {
    const weekday = indexIn(WEEKDAYS, found.weekday);
    if (weekday < 0) return text;
    const actual = new Date(date).getUTCDay();
    if (actual >= 0 && actual !== weekday) {
      const cause = `contradicts itself: ${date} is not on that weekday`;
      throw refusal(name, text, cause, 'Correct the date, or leave out the weekday');
    }
  }
  return found.time ? `${date} ${found.time}` : date;
}

function twoDigits(value: number | string): string {
  return String(value).padStart(2, '0');
}

function indexIn(names: string, word = '?'): number {
  return names.split(' ').findIndex((name) => name.startsWith(word.toLowerCase()));
}

function to24Hours(_all: string, hour: string, rest: string, meridiem: string): string {
  return ` ${(Number(hour) % 12) + (meridiem.toLowerCase() === 'p' ? 12 : 0)}${rest || ':00'}`;
}
