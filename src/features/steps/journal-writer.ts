import { PitstopError } from '../../core/errors.js';
import { sizeOf } from '../../core/message/bson.js';
import { weightOf } from '../../requests/batch-size.js';
import { NO_LEASE, type LaneItem } from '../../requests/lane-handler.js';
import { Lane } from '../../requests/lane.js';
import type { Requests } from '../../requests/requests.js';
import type { AmendAnswer } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { mapInParallel } from '../../storage/parallel.js';
import { storageError } from '../../storage/storage-error.js';

export const LEASE_LOST = new PitstopError(
  'PITSTOP_LEASE_LOST',
  'The message was removed or replaced, or its lease ran out.',
);
/**
 * After this many refusals by the database, a write fails the handler's call, which is then retried
 * like any other failed call.
 */
const MAX_REFUSALS = 3;

interface QueuedWrite extends LaneItem {
  amendment: Amendment;
  refusals: number;
  isWanted(): boolean;
  resolve(answer: AmendAnswer): void;
  reject(error: unknown): void;
}

/** Sends the journal writes of all running handlers in batches, and retries them after an error. */
export class JournalWriter {
  private readonly lane: Lane<QueuedWrite, AmendAnswer>;

  /** `action` completes the sentence "Could not ..." in an error. */
  constructor(requests: Requests, action = 'write a step') {
    // `NO_LEASE` matches no record, so this amendment tests the database and changes nothing.
    const probe = { ...NO_LEASE, entries: [], set: { format: Format.extended } };
    this.lane = new Lane<QueuedWrite, AmendAnswer>(requests, {
      action,
      async send(storage, writes, deadline) {
        // If this process lost a lease and claimed the message again, two calls may write to one
        // journal, but `amend` accepts each id only once. So only the last write in the batch is
        // sent for each id. Any other is answered as a conflict, with the stored record, from whose
        // token its `LeasedJournal` learns whether to try again or that its lease is lost.
        const latest = new Map(writes.map(({ amendment }) => [amendment.id, amendment]));
        const sent = [...latest.values()];
        const answers = await storage.amend(sent, undefined, deadline);
        if (sent.length === writes.length) return answers;
        const answerTo = new Map(sent.map((amendment, index) => [amendment, answers[index]!]));
        return mapInParallel(writes, async ({ amendment }): Promise<AmendAnswer> => {
          const answer = answerTo.get(amendment);
          return (
            answer ?? { status: 'conflict', stored: await storage.get(amendment.id, deadline) }
          );
        });
      },
      probe: (storage, deadline) => storage.amend([probe], undefined, deadline),
      isWanted(write) {
        if (!write.isWanted()) write.reject(LEASE_LOST);
        return write.isWanted();
      },
      done: (write, answer) => write.resolve(answer),
      failed(write, { kind, error }) {
        if (kind !== 'refused') return true;
        write.refusals++;
        if (write.refusals < MAX_REFUSALS) return true;
        write.reject(storageError(error, action));
        return false;
      },
    });
  }

  get busy(): boolean {
    return this.lane.busy;
  }

  /** Rejects with `LEASE_LOST` if `isWanted` returns `false` before a try. */
  write(amendment: Amendment, isWanted: () => boolean): Promise<AmendAnswer> {
    const weight = weightOf(sizeOf({ entries: amendment.entries, report: amendment.set.report }));
    return new Promise((resolve, reject) =>
      this.lane.add({ amendment, isWanted, resolve, reject, weight, refusals: 0, tries: 0 }),
    );
  }
}
