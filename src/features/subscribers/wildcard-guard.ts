import { originalIdOf } from '../../core/message/derived-id.js';
import type { Delivery } from '../../engine/delivery.js';
import { GIVE_BACK, type Outcome } from '../../engine/outcome.js';
import type { StartGuard } from '../../engine/pipeline.js';
import type { Requests } from '../../requests/requests.js';
import { putOffUntilNextRead, readAfterClaim } from './read-after-claim.js';
import type { SubscriptionList } from './subscription-list.js';

/**
 * A handler of `'*'` starts a message only if its process has read the subscriptions within this
 * many milliseconds. The first boot of a subscriber waits that long if such a handler is live.
 */
export const MAX_LIST_AGE = 2_000;

/** Keeps the originals and the copies of a topic with subscribers from a handler of `'*'`. */
export class WildcardGuard implements StartGuard {
  private readonly unchecked = new WeakSet<Delivery>();

  /** `onCopy` is called with the topic of a claimed copy, whose subscription may have ended. */
  constructor(
    private readonly requests: Requests,
    private readonly list: SubscriptionList,
    private readonly onCopy: (topic: string) => void,
  ) {}

  load(claimed: readonly Delivery[]): Promise<void> | undefined {
    if (claimed.length === 0 || this.list.age < MAX_LIST_AGE) return undefined;
    return readAfterClaim(this.list, this.requests).then((isRead) => {
      if (isRead) return;
      for (const delivery of claimed) this.unchecked.add(delivery);
    });
  }

  check(delivery: Delivery, now: number): Outcome | undefined {
    const { id, topic } = delivery.record;
    if (this.unchecked.has(delivery)) return putOffUntilNextRead(now);
    if (this.list.of(topic).length > 0) return GIVE_BACK;
    if (originalIdOf(id) === undefined) return undefined;
    this.onCopy(topic);
    return GIVE_BACK;
  }
}
