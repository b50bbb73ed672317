import type { Outcome } from '../../../engine/outcome.js';
import { childPrefixOf } from '../../../producer/journal.js';
import type { Requests } from '../../../requests/requests.js';
import { endOf, entriesOf, type WaitEntry } from '../../../storage/journal.js';
import { mapInParallel } from '../../../storage/parallel.js';
import type { MessageRecord } from '../../../storage/record.js';
import type { LeasedJournal } from '../leased-journal.js';
import type { Cancellation } from '../undo/cancellation.js';
import { nextChildCheckAt } from './child-writer.js';
import type { WaitingParents } from './waiting-parents.js';

/** The milliseconds after which children that could not be cancelled are tried again. */
const RETRY_DELAY = 2_000;

/** Cancels the children of a message whose undos have begun, and has it wait for their ends. */
export class ChildCanceller {
  constructor(
    private readonly requests: Requests,
    private readonly cancellation: Cancellation,
    private readonly waitingParents: WaitingParents,
  ) {}

  /**
   * Returns `undefined` if no child is left. Otherwise it suspends the message until its children
   * have ended, and returns that outcome. It is safe to repeat.
   */
  async cancelAndWait(record: MessageRecord, journal: LeasedJournal): Promise<Outcome | undefined> {
    const waits = pendingWaitsOf(record);
    if (waits.length === 0) return undefined;
    try {
      for (const wait of waits) await this.cancelChildren(record, wait);
    } catch (thrown) {
      // A failure of the database must use no attempt. After the last one, Pitstop would give up
      // on an undo that it has never tried.
      const { code } = this.requests.storageHealth.emitError('cancel the children', thrown);
      if (code !== 'PITSTOP_STORAGE' && code !== 'PITSTOP_CLOSED') throw thrown;
      return { kind: 'snooze', at: this.requests.clock.now() + RETRY_DELAY };
    }

    // The children that were removed have reported by now, which makes the first try of this write
    // fail and the record be read again.
    const written = await journal.compareAndWrite(() => {
      const [wait] = pendingWaitsOf(record);
      if (!wait) return undefined;
      const visibleAt = nextChildCheckAt(wait, this.requests.clock.now());
      return { summary: { waiting: wait.name }, attempts: 0, visibleAt };
    });
    return written && { kind: 'snooze', at: written.visibleAt!, isWritten: true };
  }

  private async cancelChildren(record: MessageRecord, wait: WaitEntry): Promise<void> {
    // This reports the children that are dead or gone, so a dead child is not cancelled.
    const alive = await this.requests.send((_, deadline) =>
      this.waitingParents.reportMissingEnds(record, wait, deadline),
    );
    const prefix = childPrefixOf(record.version, wait.name);
    await mapInParallel(alive, (index) =>
      this.cancellation.cancel(prefix + index, { session: null }),
    );
  }
}

/** There is more than one only if a deploy has dropped a `children` call that had not ended. */
function pendingWaitsOf(record: MessageRecord): WaitEntry[] {
  return entriesOf(record, 'wait').filter(
    (wait) => wait.children && endOf(record, wait).at === Infinity,
  );
}
