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

export const LOST = new PitstopError(
  'PITSTOP_LEASE_LOST',
  'The message was removed or replaced, or its lease ran out.',
);
const WRITE = 'write a step';
/** A write that the database refuses so often fails its call, which is then tried again as any other. */
const MAX_REFUSALS = 3;

interface Job extends LaneItem {
  amendment: Amendment;
  refusals: number;
  isWanted(): boolean;
  resolve(answer: AmendAnswer): void;
  reject(error: unknown): void;
}

/** Writes to the journals that this process holds, in batches, and again after an error. */
export class JournalWriter {
  private readonly lane: Lane<Job, AmendAnswer>;

  constructor(requests: Requests) {
    const probe = { ...NO_LEASE, entries: [], set: { format: Format.extended } };
    this.lane = new Lane<Job, AmendAnswer>(requests, {
      action: WRITE,
      async send(storage, jobs, deadline) {
        // A lease that was lost and won again here has two holders, of which only the later can match.
        const latest = new Map(jobs.map(({ amendment }) => [amendment.id, amendment]));
        const sent = [...latest.values()];
        const answers = await storage.amend(sent, undefined, deadline);
        const answerTo = new Map(sent.map((amendment, index) => [amendment, answers[index]!]));
        return mapInParallel(jobs, async ({ amendment }): Promise<AmendAnswer> => {
          const answer = answerTo.get(amendment);
          return (
            answer ?? { status: 'conflict', stored: await storage.get(amendment.id, deadline) }
          );
        });
      },
      probe: (storage, deadline) => storage.amend([probe], undefined, deadline),
      keeps(job) {
        if (!job.isWanted()) job.reject(LOST);
        return job.isWanted();
      },
      done: (job, answer) => job.resolve(answer),
      failed(job, { kind, error }) {
        if (kind !== 'refused' || ++job.refusals < MAX_REFUSALS) return true;
        job.reject(storageError(error, WRITE));
        return false;
      },
    });
  }

  get busy(): boolean {
    return this.lane.busy;
  }

  write(amendment: Amendment, isWanted: () => boolean): Promise<AmendAnswer> {
    const weight = weightOf(sizeOf({ entries: amendment.entries, report: amendment.set.report }));
    return new Promise((resolve, reject) =>
      this.lane.add({ amendment, isWanted, resolve, reject, weight, refusals: 0, tries: 0 }),
    );
  }
}
