import { PitstopError } from './errors.js';
import { checkKeys } from './input/known-keys.js';
import { optional, parseChoice } from './input/values.js';
import { describeSpan, parseDuration, type Duration } from './schedule/duration.js';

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

/** Throw it from a handler to get the message again after `duration`, with no attempt used. */
export class SnoozeError extends PitstopError {
  readonly holds: SnoozeOptions['holds'];

  constructor(
    readonly duration: Duration,
    options: SnoozeOptions = {},
  ) {
    super('PITSTOP_SNOOZE', `Snoozed for ${describeSpan(parseDuration(duration, 'duration'))}.`);
    checkKeys(options, ['holds'], 'SnoozeError option');
    this.holds = optional(options.holds, (value) =>
      parseChoice(value, 'holds', ['topic'] as const),
    );
  }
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
