import { PitstopValidationError } from '../errors.js';
import { optional, parseLength } from '../input/values.js';
import { addDuration, type Duration } from '../schedule/duration.js';
import { isTime } from '../schedule/schedule.js';
import { parseWindow, type WindowOptions } from './window-text.js';
import { isWindow, type Window } from './window.js';

export interface TermOptions {
  /**
   * Each delivery starts up to this much later, by an amount that is derived from the id. Default:
   * none.
   */
  jitter?: Duration;
  /** A one-off starts only inside these hours of `timeZone`. Default: at any hour. */
  window?: WindowOptions;
  /**
   * Once this long has passed since the message was due, it is dropped instead of being started or
   * retried. Default: never.
   */
  expiresAfter?: Duration;
  /**
   * Limits how far repeated stores of one id can postpone a message that has not started. It is due
   * no later than this long after the first of those stores. Default: none.
   */
  maxWait?: Duration;
  /**
   * Later stores of this id with `oncePer` are ignored for this long, even after the message has
   * been delivered. Default: none.
   */
  oncePer?: Duration;
  /**
   * Keeps the outcome of a one-off, with its handler's result, for this long after its end, so that
   * `result` can give it. Default: it is not kept.
   */
  keepResult?: Duration;
}

export const TERM_KEYS = [
  'jitter',
  'window',
  'expiresAfter',
  'maxWait',
  'oncePer',
  'keepResult',
] as const;

/**
 * The stored options, other than `dueAt`, that decide when a message starts and what its end
 * entails. They are plain JSON, with times and durations in milliseconds.
 */
export interface Terms {
  jitter?: number;
  window?: Window;
  expiresAfter?: number;
  maxWait?: number;
  /** With `maxWait`: the time of the first store, from which `maxWait` counts. */
  since?: number;
  /** With `maxWait`: the time of the latest store, if the message was due before that. */
  storedAt?: number;
  /** The end of the `oncePer` period. Until then, a store of this id with `oncePer` is ignored. */
  markedUntil?: number;
  /**
   * Set while the message is paused: the `visibleAt` and lease token that it had before the pause.
   */
  paused?: { visibleAt: number; token?: string };
  /**
   * Identifies the attempt that `runNow` has exempted from `jitter` and `window`. `waits` is the
   * number of waits in the message's journal at that time.
   */
  forced?: { dueAt: number; attempt: number; waits?: number };
  /** The link from a child to its parent. A dead child no longer has it. */
  parent?: Parent;
  /**
   * The error of a child whose death is being reported to its parent, until it is written as dead.
   */
  death?: string;
  keepResult?: number;
  /** On a message that stems from another, the id of the first in that chain. See `rootIdOf`. */
  rootId?: string;
  /** On a message that stems from an `onDead` message or is one, how many deaths have led to it. */
  deaths?: number;
}

/**
 * Identifies the message that waits for a child. `name` is the name of its `children` call, and
 * `index` is the child's position in that call.
 */
export interface Parent {
  id: string;
  version: string;
  name: string;
  index: number;
}

interface StoreContext {
  now: number;
  recurs: boolean;
  hasId: boolean;
}

/** Parses the options of a store into `Terms`. Returns `undefined` if none of them is set. */
export function parseTerms(
  options: TermOptions & { timeZone?: string },
  { now, recurs, hasId }: StoreContext,
): Terms | undefined {
  const { jitter, window, expiresAfter, maxWait, oncePer, keepResult, timeZone } = options;
  if (TERM_KEYS.every((key) => options[key] === undefined)) return undefined;
  const oneOffKey = (['window', 'maxWait', 'oncePer', 'keepResult'] as const).find(
    (key) => options[key] !== undefined,
  );
  if (oneOffKey && recurs) {
    const fix = oneOffKey === 'window' ? 'Put the hours in its `cron` or `rrule`' : 'Leave it out';
    throw new PitstopValidationError(
      `A schedule takes no \`${oneOffKey}\`, which is for a one-off. ${fix}.`,
    );
  }
  if (oncePer !== undefined && !hasId) {
    throw new PitstopValidationError(
      '`oncePer` counts the stores of one id, and this message has none. Give it an `id`.',
    );
  }
  return withoutUndefined({
    jitter: optional(jitter, (value) => parseLength(value, 'jitter', 0)) || undefined,
    window: optional(window, (value) => parseWindow(value, timeZone)),
    expiresAfter: optional(expiresAfter, parseExpiry),
    maxWait: optional(maxWait, (value) => parseLength(value, 'maxWait', 0)),
    since: maxWait === undefined ? undefined : now,
    markedUntil: optional(oncePer, (value) => endOfPeriod(now, value, timeZone)),
    keepResult: optional(keepResult, (value) => parseLength(value, 'keepResult', 1)),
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

/**
 * Removes the keys whose value is `undefined`, and returns `undefined` if no key is left. Terms are
 * always compared and stored in this form.
 */
export function withoutUndefined(terms: Terms): Terms | undefined {
  const given = Object.entries(terms).filter(([, value]) => value !== undefined);
  return given.length > 0 ? Object.fromEntries(given) : undefined;
}

/** Returns whether terms that were read from storage are well-formed. Absent terms are. */
export function areValidTerms(terms: Terms | undefined): boolean {
  if (terms === undefined) return true;
  if (typeof terms !== 'object' || terms === null) return false;
  const {
    jitter = 0,
    expiresAfter = 0,
    maxWait = 0,
    since = 0,
    storedAt = 0,
    markedUntil = 0,
    keepResult = 0,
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
    keepResult,
    paused ? paused.visibleAt : 0,
  ];
  return numbers.every((n) => isTime(n) && n >= 0) && (window === undefined || isWindow(window));
}

/** Returns the terms of a stored record, or `{}` if they are absent or damaged. */
export function termsOf({ terms }: { terms?: Terms }): Terms {
  return terms && areValidTerms(terms) ? terms : {};
}
