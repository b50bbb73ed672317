import { PitstopValidationError } from '../errors.js';
import { optional, parseLength } from '../input/values.js';
import { addDuration, type Duration } from '../schedule/duration.js';
import { isTime } from '../schedule/schedule.js';
import { parseWindow, type WindowOptions } from './window-text.js';
import { isWindow, type Window } from './window.js';

export interface TermOptions {
  /**
   * Each delivery starts up to this much later, by an amount that follows from the id. Default:
   * none.
   */
  jitter?: Duration;
  /** A one-off starts only inside these hours of `timeZone`. Default: at any hour. */
  window?: WindowOptions;
  /**
   * It is dropped, in place of being started or retried, later than this after it was due.
   * Default: never.
   */
  expiresAfter?: Duration;
  /**
   * It is due no later than this after the first of the stores that it replaces unstarted.
   * Default: none.
   */
  maxWait?: Duration;
  /**
   * Later stores of this id with `oncePer` are ignored for this long, even once it is delivered.
   * Default: none.
   */
  oncePer?: Duration;
}

export const TERM_KEYS = ['jitter', 'window', 'expiresAfter', 'maxWait', 'oncePer'] as const;

/** What, beside its due time, decides whether and when a message starts. Plain JSON, in milliseconds. */
export interface Terms {
  jitter?: number;
  window?: Window;
  expiresAfter?: number;
  maxWait?: number;
  /** With `maxWait`: the time of the store that it counts from. */
  since?: number;
  /** With `maxWait`: the time of the latest store, if the message was due before that. */
  storedAt?: number;
  /** Until when a store with `oncePer` is ignored. */
  markedUntil?: number;
  /** When it was to be visible as it was paused, and the lease that it then had. */
  paused?: { visibleAt: number; token?: string };
  /** The attempt that `runNow` has freed from `jitter` and `window`, and how many waits came before it. */
  forced?: { dueAt: number; attempt: number; waits?: number };
  /** On a child, until it is dead. */
  parent?: Parent;
}

/** The message that waits for a child, the name of that wait, and the child's place in it. */
export interface Parent {
  id: string;
  version: string;
  name: string;
  index: number;
}

interface Stored {
  now: number;
  recurs: boolean;
  hasId: boolean;
}

/** Gives none for a message that sets none. */
export function parseTerms(
  options: TermOptions & { timeZone?: string },
  { now, recurs, hasId }: Stored,
): Terms | undefined {
  const { jitter, window, expiresAfter, maxWait, oncePer, timeZone } = options;
  if (TERM_KEYS.every((key) => options[key] === undefined)) return undefined;
  const single = (['window', 'maxWait', 'oncePer'] as const).find(
    (key) => options[key] !== undefined,
  );
  if (single && recurs) {
    const fix = single === 'window' ? 'Put the hours in its `cron` or `rrule`' : 'Leave it out';
    throw new PitstopValidationError(
      `A schedule takes no \`${single}\`, which is for a one-off. ${fix}.`,
    );
  }
  if (oncePer !== undefined && !hasId) {
    throw new PitstopValidationError(
      '`oncePer` counts the stores of one id, and this message has none. Give it an `id`.',
    );
  }
  return withoutBlanks({
    jitter: optional(jitter, (value) => parseLength(value, 'jitter', 0)) || undefined,
    window: optional(window, (value) => parseWindow(value, timeZone)),
    expiresAfter: optional(expiresAfter, parseExpiry),
    maxWait: optional(maxWait, (value) => parseLength(value, 'maxWait', 0)),
    since: maxWait === undefined ? undefined : now,
    markedUntil: optional(oncePer, (value) => endOfPeriod(now, value, timeZone)),
  });
}

export function parseExpiry(value: unknown): number {
  return parseLength(value, 'expiresAfter', 1);
}

function endOfPeriod(now: number, period: unknown, timeZone?: string | null): number {
  const end = addDuration(now, period, 'oncePer', timeZone ?? undefined);
  if (end > now) return end;
  throw new PitstopValidationError(
    "`oncePer` is zero. Give a length, such as '1 day', or leave it out.",
  );
}

/** Terms are compared, and stored, with no key that is `undefined`; and there are none with no key. */
export function withoutBlanks(terms: Terms): Terms | undefined {
  const given = Object.entries(terms).filter(([, value]) => value !== undefined);
  return given.length > 0 ? Object.fromEntries(given) : undefined;
}

/** Whether what storage gave can be worked with. */
export function areSound(terms: Terms | undefined): boolean {
  if (terms === undefined) return true;
  if (typeof terms !== 'object' || terms === null) return false;
  const {
    jitter = 0,
    expiresAfter = 0,
    maxWait = 0,
    since = 0,
    storedAt = 0,
    markedUntil = 0,
    window,
    paused,
  } = terms;
  const numbers = [
    jitter,
    expiresAfter,
    maxWait,
    since,
    storedAt,
    markedUntil,
    paused ? paused.visibleAt : 0,
  ];
  return numbers.every((n) => isTime(n) && n >= 0) && (window === undefined || isWindow(window));
}

/** Those of a stored record. Damaged ones count as none. */
export function termsOf({ terms }: { terms?: Terms }): Terms {
  return (areSound(terms) && terms) || {};
}
