// An index build locks its collection as it starts, and again as it commits. Each lock waits for
// every open transaction that has used the collection, and all writes queue behind that wait. A
// time limit on the build does not help, because aborting a build takes the same lock. So a build
// starts only when a harmless command has got that lock quickly.
import { setTimeout as sleep } from 'node:timers/promises';
import { isOutOfTime } from './errors.js';
import { waitForMajority } from './locks.js';
import type { Messages } from './messages.js';

/** The milliseconds for which one trial may wait for the lock, and so hold writes up. */
const LOCK_WAIT = 200;
/** The pause between two trials, in milliseconds. It is a share of the time waited so far. */
const PAUSE = { min: 500, share: 0.25, max: 30_000 };
/**
 * The server always refuses two indexes with one name, but finds that out only once it has the
 * lock. It would refuse a single invalid index before that.
 */
const REFUSED_INDEXES = [
  { key: { pitstopTrialA: 1 }, name: 'pitstop_trial' },
  { key: { pitstopTrialB: 1 }, name: 'pitstop_trial' },
];

type TrialResult = 'locked' | 'free' | 'built';

/**
 * Runs `build` as soon as no long transaction is using the collection. Returns `false`, and has not
 * run it, if one still is after `patience` milliseconds.
 */
export async function runBetweenTransactions(
  messages: Messages,
  patience: number,
  build: () => Promise<void>,
): Promise<boolean> {
  const { connection, deadline } = messages;
  const began = performance.now();
  let last: TrialResult | undefined;
  for (;;) {
    // One success after a wait may be only the gap between two long transactions.
    const trying = tryOnce(messages, last === 'locked' ? undefined : build);
    connection.transactionGate.closeDuring(trying);
    last = await trying;
    if (last === 'built') return true;
    const waited = performance.now() - began;
    if (last === 'locked' && waited > patience) return false;
    const pause = Math.min(PAUSE.max, Math.max(PAUSE.min, waited * PAUSE.share));
    await sleep(last === 'locked' ? pause : PAUSE.min, undefined, { signal: connection.closed });
    deadline?.progressed();
  }
}

async function tryOnce(messages: Messages, build?: () => Promise<void>): Promise<TrialResult> {
  if (await isLockedByTransaction(messages)) return 'locked';
  if (!build) return 'free';
  await build();
  return 'built';
}

async function isLockedByTransaction(messages: Messages): Promise<boolean> {
  const trial = {
    createIndexes: messages.collection.collectionName,
    indexes: REFUSED_INDEXES,
    maxTimeMS: LOCK_WAIT,
    writeConcern: { w: 1 },
  };
  // The build itself reports any other error, such as a missing privilege.
  const isLate = await messages.command(trial).then(() => false, isOutOfTime);
  // A shard with no primary is late too. This write then fails, and its error gives that cause.
  if (isLate) await waitForMajority(messages);
  return isLate;
}
