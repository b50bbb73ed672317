import { setTimeout } from 'node:timers/promises';
import { atMost } from '../../core/deadline.js';

/** The longest that a handler which has timed out keeps a connection of the app's pool. */
const LONGEST_WAIT = 60_000;
/** How long a shutdown waits for such handlers, since the app's pool cannot close before that. */
const SHUTDOWN_WAIT = 2_000;

/**
 * Waits for the handlers that are still running after their timeout or a shutdown's drain. Their
 * transactions are kept open meanwhile, because some ORMs send the queries of an ended transaction
 * to the pool, where they would commit without the ack.
 */
export class LateHandlers {
  private readonly waits = new Map<AbortController, Promise<unknown>>();

  /** Resolves when the handler has ended, or Pitstop has given up on it. */
  async waitFor(handling: Promise<unknown>): Promise<void> {
    const controller = new AbortController();
    const timeUp = setTimeout(LONGEST_WAIT, undefined, { signal: controller.signal, ref: false });
    const wait = Promise.race([handling, timeUp]).catch(() => undefined);
    this.waits.set(controller, wait);
    await wait;
    this.waits.delete(controller);
    controller.abort();
  }

  async giveUpSoon(): Promise<void> {
    if (this.waits.size > 0) await atMost(SHUTDOWN_WAIT, Promise.all(this.waits.values()));
    for (const controller of this.waits.keys()) controller.abort();
  }
}
