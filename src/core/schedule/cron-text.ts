import { show } from '../message/show.js';
import { compile, fieldsOf, isWildcard } from './cron-matcher.js';
import { respell } from './cron-spelling.js';
import { type OnAmbiguous, refusal, refuseAmbiguous, tidy } from './input.js';
import { memoize } from './memoize.js';

const FIX = "Give minute, hour, day, month and weekday, as in '0 9 * * 1-5'; seconds may go first";

/**
 * Validates a pattern, and returns the form that is stored, in which spacing, letter case and names
 * are normalized.
 */
export function parseCron(
  input: unknown,
  name = 'cron',
  onAmbiguous: OnAmbiguous = refuseAmbiguous,
): string {
  const cron = readCron(input, name);
  const why = whyAmbiguous(cron);
  if (why) onAmbiguous(refusal(name, input, ...why));
  return withOneDayRule(cron);
}

/**
 * Like `parseCron`, for a stored pattern. It has no check for ambiguity, so the pattern keeps the
 * meaning that it was stored with.
 */
export function readCron(input: unknown, name: string): string {
  if (typeof input !== 'string') throw refusal(name, input, 'is not text', FIX);
  return readText(input, name);
}

const readText = memoize(10_000, (input, name: string) => {
  const text = tidy(input, name).replace(/ ?, ?/g, ',');
  const typed = text.startsWith('@') ? text.toLowerCase() : text.toUpperCase();
  const fields = typed.split(' ').length;
  if (fields !== 5 && fields !== 6 && !/^@[a-z]+$/.test(typed)) {
    throw refusal(name, input, 'does not have 5 or 6 fields', FIX);
  }
  const cron = respell(typed);
  let first: number;
  try {
    first = compile(cron).matchAfter(0);
  } catch (error) {
    const why = whyAws(typed) ?? [`is not a cron pattern: ${reasonOf(error)}`, FIX];
    throw refusal(name, input, ...why);
  }
  if (first === Infinity) {
    const fix = 'Give a day that the month has, or L for its last day';
    throw refusal(name, input, 'can never fire', fix);
  }
  return cron;
});

function reasonOf(error: unknown): string {
  // Croner counts days and months from 0 in this message, so its number would mislead.
  const reason = (error as Error).message.replace(/^(.*Invalid value for \w+):.*/, '$1');
  return show(reason.replace(/^CronPattern: /, ''));
}

type Why = [cause: string, fix: string];

/** Returns the reason why a valid pattern may not mean what its author intends, if there is one. */
export function whyAmbiguous(cron: string): Why | undefined {
  return whyAws(cron) ?? whyTwoDayRules(cron);
}

/**
 * Detects AWS's syntax by its `?`. That belongs in the day or the weekday, which AWS has in the
 * third and fifth of six fields.
 */
function whyAws(cron: string): Why | undefined {
  const fields = cron.split(' ');
  if (fields.length !== 6 || (fields[2] !== '?' && fields[4] !== '?')) return undefined;
  const five = fields.slice(0, 5).join(' ').replaceAll('?', '*');
  const weekdays = /\d/.test(fields[4]!) ? ", with names for weekdays, as AWS's Sunday is 1" : '';
  return [
    "looks like AWS's form, which ends in a year, but here the first of six fields is the second",
    `Leave out the year, as in ${show(five)}${weekdays}`,
  ];
}

const STEPPED = /^[*?]\/\d+$/;
const EVERY_DAY = /^[*?]\/0*1$/;

function whyTwoDayRules(cron: string): Why | undefined {
  const fields = fieldsOf(withOneDayRule(cron));
  if (!fields || !hasTwoDayRules(fields)) return undefined;
  const { time, day, month, weekday } = fields;
  if (!STEPPED.test(day) && !STEPPED.test(weekday)) return undefined;
  const both = [time, day, month, `+${weekday}`].join(' ');
  const either = [time, day.replace(/^[*?]/, '1-31'), month, weekday.replace(/^[*?]/, '0-6')];
  return [
    'means the days that match both the day and the weekday to some crons, and either to others',
    `Write ${show(both)} for both, or ${show(either.join(' '))} for either`,
  ];
}

/**
 * Rewrites a wildcard with a step of 1 in the day or the weekday as a plain wildcard. Croner reads
 * it as a list of all days, and would then run on every day, whatever the other field says.
 */
function withOneDayRule(cron: string): string {
  const fields = cron.includes('/') && fieldsOf(cron);
  if (!fields || !hasTwoDayRules(fields)) return cron;
  const { time, day, month, weekday } = fields;
  return [time, day.replace(EVERY_DAY, '*'), month, weekday.replace(EVERY_DAY, '*')].join(' ');
}

/** Whether the day and the weekday are both restricted, so that Croner runs if either matches. */
function hasTwoDayRules({ day, weekday }: { day: string; weekday: string }): boolean {
  return !isWildcard(day) && !isWildcard(weekday) && !weekday.startsWith('+');
}
