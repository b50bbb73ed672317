import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { optional, parseLength } from '../../core/input/values.js';
import { show } from '../../core/message/show.js';
import { parseRetry, type RetryPolicy } from '../../core/retry.js';
import type { StepDetails, StepOptions } from '../../handlers/step-context.js';

/** `StepOptions` after validation, with durations in milliseconds. */
export interface StepSettings {
  retry?: Partial<RetryPolicy>;
  timeout?: number;
  undo?: (result: unknown, details: StepDetails) => unknown;
}

const NO_SETTINGS: StepSettings = {};

export function parseStepOptions(given: unknown): StepSettings {
  if (given === undefined) return NO_SETTINGS;
  checkKeys(given, ['retry', 'timeout', 'undo'], 'step option');
  const { retry, timeout, undo } = given as StepOptions;
  if (undo !== undefined && typeof undo !== 'function') {
    throw new PitstopValidationError(
      `\`undo\` must be a function, as in { undo: (charge) => refund(charge) }; got ${show(undo)}.`,
    );
  }
  return {
    retry: optional(retry, parseRetry),
    timeout: optional(timeout, (value) => parseLength(value, 'timeout', 1)),
    undo,
  };
}
