import { types } from 'node:util';
import { PitstopValidationError } from '../../core/errors.js';
import { toFailure } from '../../core/failure.js';
import { parseHeaders, type MessageHeaders } from '../../core/message/headers.js';
import { show } from '../../core/message/show.js';

/** Calls the app's `context.capture`, and validates the headers that it gives. */
export function captureHeaders(capture: () => unknown): MessageHeaders | undefined {
  let captured: unknown;
  try {
    captured = capture();
  } catch (cause) {
    throw new PitstopValidationError(
      `\`context.capture\` threw, so nothing is stored: ${show(toFailure(cause, 0).message)}`,
      'PITSTOP_INVALID',
      { cause },
    );
  }
  if (captured === undefined) return undefined;
  if (!types.isPromise(captured)) return parseHeaders(captured, 'The result of `context.capture`');

  // Nothing else awaits this promise, so its rejection would crash the process.
  captured.catch(() => undefined);
  throw new PitstopValidationError(
    '`context.capture` returned a promise, but it must be synchronous. Take the `async` off it.',
  );
}
