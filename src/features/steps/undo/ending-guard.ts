import { UnrecoverableError } from '../../../core/handler-errors.js';
import type { StartGuard } from '../../../engine/pipeline.js';
import { hasPendingUndos, isEnding } from '../../../storage/journal.js';

/**
 * Keeps a handler without steps from running a message that is cancelled or is undoing its steps.
 * Such a handler gets one after a deploy has dropped `steps: true`, or if the message was cancelled
 * by a process that does not know the topic's handler.
 */
export const ENDING_GUARD: StartGuard = {
  check({ record: { summary } }) {
    if (!isEnding(summary)) return undefined;
    if (!hasPendingUndos(summary)) return { kind: 'cancelled' };
    const error = new UnrecoverableError(
      'The steps of this message cannot be undone, as its handler no longer has `steps: true`.',
    );
    return { kind: 'dead', error };
  },
};
