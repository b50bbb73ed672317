// Groups dead messages by their errors. The id of a group says all that is needed to find its
// members, so any replica can act on a group that another has counted.
import { groupBy } from '../../core/group.js';
import { digestOf } from '../../core/unique.js';
import type { Death } from '../../storage/extension.js';

/** A long error is compared by its start and by its end, which has the root cause. */
const KEPT = { start: 200, end: 100 };
/** This many errors that differ in one place are taken to name something there, such as a user. */
const MIN_VARIANTS = 20;
const MAX_NAME_WORDS = 3;
/** Places that vary are looked for in this many errors, and this many of those are tried. */
const SAMPLE = 300;
const MAX_PATTERNS = 50;

const WORD = /[\w@]+(?:[-+.:,][\w@]+)*/g;
/** Codes that are known by their form, such as `E11000`, `P2002` and `ORA-00942`. */
const CODE = /^(?:E\d{5}|P\d{4}|ORA-\d{5})$/;
/** Codes that are known by the words before them, such as the number in `status code 504`. */
const LABELLED_CODE = /^[\dA-Z]{1,5}$/;
const LABEL =
  /(?:status|\bcode|[a-z]code|_code|errno|sqlstate|\bhttp(?:\/#| error)?)["']?[ :=("']{1,3}$/i;
const HTTP_STATUS = /^[45]\d\d$/;
const BEFORE_STATUS = /(?:^|: |[([]|\b(?:error|returned|responded|with|got|received) )$/i;
const AFTER_STATUS = /^(?:$|[)\].;:]| [A-Z-]| (?:status|from|for|error)\b)/;
/** Matches an error that has a code left in it after `fold`, or a constant such as `ETIMEDOUT`. */
const HAS_CODE = /\d|[A-Z_]{5}/;

/**
 * Returns the error's text with `#` for each part that is likely to differ between messages, such
 * as an id or a number. A status or an error code is kept, since it tells one cause from another.
 */
export function fold({ id, message }: Pick<Death, 'id' | 'message'>): string {
  const text = shorten(message, 2);
  const folded = text.replace(WORD, (word, at: number) => {
    const isVariable = word === id || /[\d@]/.test(word);
    return isVariable && !isCode(word, text, at) ? '#' : word;
  });
  return shorten(folded, 1).toWellFormed();
}

function shorten(text: string, times: number): string {
  const start = KEPT.start * times;
  const end = KEPT.end * times;
  return text.length > start + end ? `${text.slice(0, start)}…${text.slice(-end)}` : text;
}

function isCode(word: string, text: string, at: number): boolean {
  if (CODE.test(word) || /^(?:status|code):\d{1,5}$/i.test(word)) return true;
  if (!LABELLED_CODE.test(word)) return false;
  const before = text.slice(Math.max(0, at - 20), at).replace(/\/[\d.]+ $/, '/# ');
  if (LABEL.test(before)) return true;
  const after = text.slice(at + word.length, at + word.length + 10);
  return HTTP_STATUS.test(word) && BEFORE_STATUS.test(before) && AFTER_STATUS.test(after);
}

/** Errors that have this text before and after a name. */
interface Pattern {
  before: string;
  after: string;
}

export interface ErrorGroup {
  id: string;
  error: string;
  members: Death[];
}

/** Returns the groups, the largest first. No dead message is in two of them. */
export function groupByError(deaths: Death[]): ErrorGroup[] {
  const byError = groupBy(deaths, fold);
  const errors = [...byError.keys()];
  const groups: ErrorGroup[] = [];
  for (const { before, after } of findPatterns(errors)) {
    const variants = errors.filter(
      (error) =>
        error.startsWith(before) &&
        error.endsWith(after) &&
        withoutName(error, before.length, after.length) !== undefined,
    );
    if (variants.length < MIN_VARIANTS || variants.some((each) => !byError.has(each))) continue;
    const error = `${before}#${after}`;
    const members = variants.flatMap((each) => byError.get(each)!);
    // A variant with many messages is a cause of its own, which a merged group would hide.
    const isLarge = (each: string) => byError.get(each)!.length > members.length / 4;
    if (variants.some((each) => each !== error && isLarge(each))) continue;
    for (const each of variants) byError.delete(each);
    groups.push({ id: `${digestOf(error)}.${before.length}.${after.length}`, error, members });
  }
  for (const [error, members] of byError) groups.push({ id: digestOf(error), error, members });
  return groups.sort((a, b) => b.members.length - a.members.length);
}

/** Returns a test of whether a dead message belongs to the group with this id. */
export function memberTestOf(group: string): (death: Death) => boolean {
  const [digest, before, after] = group.split('.');
  const answers = new Map<string, boolean>();
  return (death) => {
    const folded = fold(death);
    const error = before ? withoutName(folded, Number(before), Number(after)) : folded;
    if (error === undefined) return false;
    if (!answers.has(error)) answers.set(error, digestOf(error) === digest);
    return answers.get(error)!;
  };
}

/** Replaces all but the two ends of an error with `#`, if that part could be a name. */
function withoutName(error: string, before: number, after: number): string | undefined {
  const end = error.length - after;
  const name = error.slice(before, Math.max(0, end));
  const isName = name !== '' && !HAS_CODE.test(name) && name.split(' ').length <= MAX_NAME_WORDS;
  return isName ? `${error.slice(0, before)}#${error.slice(end)}` : undefined;
}

/** Returns the patterns that several of the errors share, the most telling first. */
function findPatterns(errors: string[]): Pattern[] {
  if (errors.length < MIN_VARIANTS) return [];
  const step = Math.ceil(errors.length / SAMPLE);
  const sample = errors.filter((_, index) => index % step === 0);
  const alike = groupBy(sample.flatMap(patternsOf), ({ before, after }) => `${before}\0${after}`);
  // A pattern with more fixed text says more, so it goes first unless it matches far fewer errors.
  return [...alike]
    .filter(([, { length }]) => length > 1)
    .sort(([a, ofA], [b, ofB]) => b.length * ofB.length - a.length * ofA.length)
    .slice(0, MAX_PATTERNS)
    .map(([, [pattern]]) => pattern!);
}

/** Returns a pattern for each run of words that could be a name, in at most half of the error. */
function patternsOf(error: string): Pattern[] {
  const words = [...error.matchAll(/[\p{L}\p{M}_#]+(?:[-.'][\p{L}\p{M}_#]+)*/gu)];
  const longest = Math.min(MAX_NAME_WORDS, Math.floor(words.length / 2));
  return words.flatMap((first, index) =>
    words.slice(index, index + longest).map((last) => ({
      before: error.slice(0, first.index),
      after: error.slice(last.index + last[0].length),
    })),
  );
}
