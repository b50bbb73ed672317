// A start guard that needs the subscriptions reads them after a claim. If that read fails, it puts
// the claimed messages off, because it cannot tell who should get them.
import type { Outcome } from '../../engine/outcome.js';
import type { Requests } from '../../requests/requests.js';
import type { SubscriptionList } from './subscription-list.js';

/** How long a message is put off when the subscriptions could not be read. */
const READ_AGAIN_AFTER = 1_000;

/** Reads the subscriptions, and returns whether that worked. A failure goes to `StorageHealth`. */
export async function readAfterClaim(list: SubscriptionList, requests: Requests): Promise<boolean> {
  try {
    await list.refresh();
    return true;
  } catch (error) {
    requests.storageHealth.emitError('read the subscriptions', error);
    return false;
  }
}

/** Returns the outcome of a message for which `readAfterClaim` has failed. */
export function putOffUntilNextRead(now: number): Outcome {
  return { kind: 'putOff', at: now + READ_AGAIN_AFTER };
}
