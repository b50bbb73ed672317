import { PitstopValidationError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import type { Routes } from '../../engine/route.js';
import type { StoreCheck } from '../../producer/producer.js';
import type { MessageRecord } from '../../storage/record.js';

/** Returns the reason why a handler with steps cannot run this message, if there is one. */
export function whyStepsCannotRun({ schedule, key }: MessageRecord): string | undefined {
  if (!schedule && key === undefined) return undefined;
  const flaw = schedule ? 'is a schedule' : 'has a key';
  return `A handler with steps takes only one-offs with no key, and this message ${flaw}.`;
}

/**
 * Returns a check that makes `store` throw for a message that this process's handler with steps
 * could never run.
 */
export function refuseUnsupportedStores(routes: Routes): StoreCheck {
  return ({ record, ended }) => {
    // A schedule that has ended stores nothing. It only removes what it replaces.
    const problem = ended ? undefined : whyStepsCannotRun(record);
    if (!problem || !routes.get(record.topic)?.steps) return;
    throw new PitstopValidationError(
      `${problem} Store it without that, or on another topic than ${show(record.topic)}.`,
    );
  };
}
