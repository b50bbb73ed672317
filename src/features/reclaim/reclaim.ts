import type { Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { groupBy } from '../../core/group.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { show } from '../../core/message/show.js';
import { ALL_TOPICS } from '../../core/message/topic.js';
import type { Engine } from '../../engine/engine.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { isTurn } from '../../storage/formats.js';
import { inChunks, mapInParallel } from '../../storage/parallel.js';
import type { BriefRecord } from '../../storage/record.js';
import type { Settlement } from '../../storage/storage.js';
import { cellIdsOf, keyOfTurn } from '../keys/records.js';
import { ledgerIdOf } from '../limits/ledger.js';
import type { Heartbeat } from '../workers/heartbeat.js';
import { LIVE_FOR } from '../workers/worker-records.js';
import { endGrants } from './end-grants.js';
import { findHeldMessages, findHeldTurns, makerOf, readGoneWorkers } from './gone-workers.js';

const WRITE_AT_ONCE = 500;

/** The options of `reclaim`. */
export interface ReclaimOptions {
  /** The name of the worker, as `get` and `list` give it for a running message. */
  worker: string;
}

/** The messages that are still leased to the gone workers of one name. */
export interface Stranded {
  worker: string;
  /** When the worker last wrote its record. */
  seenAt: Date;
  /** The number of messages of each topic. */
  byTopic: Map<string, number>;
  /** When the last of the leases ends. */
  until: Date;
}

/** The refusal of `reclaim` for a worker that is live. */
export class LiveWorkerError extends PitstopValidationError {
  constructor(worker: string) {
    super(
      `The worker ${show(worker)} is live, so its messages cannot be reclaimed. A worker counts as ` +
        `gone once it has not written its record for ${LIVE_FOR / 1_000} seconds.`,
    );
  }
}

/** Finds the leases of workers that are gone, and ends them before they run out. */
export class Reclaimer {
  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly heartbeat: Heartbeat,
  ) {}

  async findStranded(): Promise<Stranded[]> {
    await this.callLimiter.extend('A list of gone workers');
    const action = 'find the messages of gone workers';
    return this.callLimiter.use('read', action, async (storage, now, deadline) => {
      const workers = await readGoneWorkers(storage, this.engine.origin, now, deadline);
      const held = await findHeldMessages(storage, workers, now, deadline);
      const holderOf = ({ token }: BriefRecord) => makerOf(token, workers)!;
      return [...groupBy(held, (record) => holderOf(record).name)].map(([worker, records]) => {
        const last = records.reduce((a, b) => (a.visibleAt >= b.visibleAt ? a : b));
        const byTopic = groupBy(records, ({ topic }) => topic);
        return {
          worker,
          seenAt: holderOf(last).seenAt,
          byTopic: new Map([...byTopic].map(([topic, { length }]) => [topic, length])),
          until: new Date(last.leaseEnd!),
        };
      });
    });
  }

  /**
   * A restarted process often has the name of the one that it replaces. So a live worker of this
   * name is a reason to refuse only if no gone worker of the same name holds a message.
   */
  async reclaim(options: ReclaimOptions): Promise<number> {
    checkKeys(options, ['worker'], 'reclaim option');
    const { worker } = options;
    if (typeof worker !== 'string' || worker === '') {
      throw new PitstopValidationError(
        `\`worker\` must be the name of a worker; got ${show(worker)}.`,
      );
    }
    await this.callLimiter.extend('`reclaim`');
    const count = await this.callLimiter.use('bulk', 'reclaim messages', (storage, now, deadline) =>
      this.endLeasesOf(worker, storage, now, deadline),
    );
    if (count === 0 && (await this.heartbeat.list()).some(({ name }) => name === worker)) {
      throw new LiveWorkerError(worker);
    }
    return count;
  }

  private async endLeasesOf(
    name: string,
    storage: StorageAdapter,
    now: number,
    deadline: Deadline,
  ): Promise<number> {
    const gone = await readGoneWorkers(storage, this.engine.origin, now, deadline);
    const workers = new Map([...gone].filter(([, worker]) => worker.name === name));
    const messages = await findHeldMessages(storage, workers, now, deadline);
    const topics = new Set([
      ...messages.map(({ topic }) => topic),
      ...[...workers.values()].flatMap((worker) => worker.topics),
    ]);
    topics.delete(ALL_TOPICS);

    // The messages go first, so that the next holder of a turn finds them due.
    const count = await endLeases(storage, messages, now, deadline);
    for (const topic of topics) {
      const turns = await findHeldTurns(storage, workers, topic, now, deadline);
      const ofKeys = turns.map((turn) => cellIdsOf({ topic, key: keyOfTurn(turn) }).rate);
      const ledgerIds = [ledgerIdOf(topic), ...new Set(ofKeys)];
      await mapInParallel(ledgerIds, (id) => endGrants(storage, workers, id, now, deadline));
      await endLeases(storage, turns, now, deadline);
      this.engine.wake({ topic });
    }
    return count;
  }
}

/** Returns how many of the records still had the lease with which they were read. */
async function endLeases(
  storage: StorageAdapter,
  records: BriefRecord[],
  now: number,
  deadline: Deadline,
): Promise<number> {
  let count = 0;
  for (const chunk of inChunks(records, WRITE_AT_ONCE)) {
    const settlements = chunk.map((record) => toSettlement(record, now));
    count += (await storage.settle(settlements, deadline)).filter(Boolean).length;
    deadline.progressed();
  }
  return count;
}

/**
 * The attempt stays counted, as when a lease runs out, so a message that kills its workers still
 * ends up dead.
 */
function toSettlement(record: BriefRecord, now: number): Settlement {
  const { id, version, token, dueAt, attempts, remaining, firstTriedAt, lastError } = record;
  // A message with no attempt has replaced the one that was running, and has a time of its own.
  const isReplacement = attempts === 0 && !isTurn(record);
  const visibleAt = isReplacement ? Math.max(dueAt, now) : now;
  const progress = { dueAt, visibleAt, attempts, remaining, firstTriedAt, lastError };
  return { id, version, token: token!, progress };
}
