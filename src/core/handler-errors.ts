import { DateTime } from 'luxon';
import { PitstopError } from './errors.js';
import { checkKeys } from './input/known-keys.js';
import { optional, parseChoice } from './input/values.js';
import { isPlainObject } from './message/values.js';
import { addDuration, describeSpan, parseDuration, type Duration } from './schedule/duration.js';
import { parseInstant, type Instant } from './schedule/instant.js';

/** Throw it from a handler when trying again cannot help: the message is dead at once. */
export class UnrecoverableError extends PitstopError {
  constructor(message = 'The handler gave up on this message.', options?: ErrorOptions) {
    super('PITSTOP_UNRECOVERABLE', message, options);
  }
}

export interface SnoozeOptions {
  /**
   * With `'topic'`, every process stops delivering the whole topic for the same duration. Default:
   * only this message waits.
   */
  holds?: 'topic';
}

/** The end of a snooze, as an instant in place of a duration. */
export interface SnoozeUntil extends SnoozeOptions {
  /**
   * An instant, or the text of a `Retry-After` header, which is an HTTP date or a number of seconds.
   * An instant in the past means in one second.
   */
  until: Instant;
}

/**
 * Throw it from a handler to get the message again after a duration, or at an instant, with no
 * attempt used.
 */
export class SnoozeError extends PitstopError {
  /** The duration that was given, or else the milliseconds from the host's time to `until`. */
  readonly duration: Duration;
  /** The instant that was given, if any. */
  readonly until?: Date;
  readonly holds: SnoozeOptions['holds'];

  constructor(length: Duration | SnoozeUntil, options: SnoozeOptions = {}) {
    const { duration, until, holds, text } = readSnooze(length);
    super('PITSTOP_SNOOZE', text);
    checkKeys(options, ['holds'], 'SnoozeError option');
    this.duration = duration;
    this.until = until;
    this.holds = optional(options.holds === undefined ? holds : options.holds, (value) =>
      parseChoice(value, 'holds', ['topic'] as const),
    );
  }
}

/**
 * The milliseconds of a snooze whose `until` is past. Another server's clock may be behind ours, and
 * with no delay the handler would call that server hundreds of times a second.
 */
const DELAY_IF_PAST = 1_000;

/** Returns the time at which a snooze ends. Throws if that is too far in the future. */
export function endOfSnooze({ until, duration }: SnoozeError, now: number): number {
  if (!until) return addDuration(now, duration, 'duration');
  return until.getTime() > now ? until.getTime() : now + DELAY_IF_PAST;
}

interface Snooze extends SnoozeOptions {
  duration: Duration;
  until?: Date;
  text: string;
}

function readSnooze(length: Duration | SnoozeUntil): Snooze {
  if (!hasUntil(length)) {
    const text = `Snoozed for ${describeSpan(parseDuration(length, 'duration'))}.`;
    return { duration: length, text };
  }
  checkKeys(length, ['until', 'holds'], 'SnoozeError option');
  const { until: given, holds } = length;
  // Text with more digits is probably a date or a Unix time, and `parseInstant` refuses it.
  if (typeof given === 'string' && /^\s*\d{1,7}\s*$/.test(given)) {
    return { ...readSnooze(Math.max(DELAY_IF_PAST, Number(given) * 1_000)), holds };
  }
  const until = new Date(parseUntil(given));
  // The app builds this error with no clock at hand. The due time comes from `until` alone.
  // eslint-disable-next-line no-restricted-properties
  const duration = Math.max(0, until.getTime() - Date.now());
  return { duration, until, holds, text: `Snoozed until ${until.toISOString()}.` };
}

function hasUntil(length: unknown): length is SnoozeUntil {
  return isPlainObject(length) && 'until' in length;
}

function parseUntil(until: unknown): number {
  if (typeof until !== 'string') return parseInstant(until, 'until');
  const httpDate = DateTime.fromHTTP(until.trim());
  return parseInstant(httpDate.isValid ? httpDate.toJSDate() : until, 'until');
}

/**
 * Pitstop's own code around a handler throws this when the app has not handled the message. The
 * message is then given back, and uses no attempt.
 */
export const NOT_HANDLED = Symbol('not taken');

// These checks use `code` and not `instanceof`, because a process that both imports and requires
// the package has two copies of each class.
export function isUnrecoverable(thrown: unknown): boolean {
  return codeOf(thrown) === 'PITSTOP_UNRECOVERABLE';
}

export function isSnooze(thrown: unknown): thrown is SnoozeError {
  return codeOf(thrown) === 'PITSTOP_SNOOZE';
}

function codeOf(thrown: unknown): unknown {
  try {
    return (thrown as { code?: unknown } | null | undefined)?.code;
  } catch {
    return undefined;
  }
}
