import { groupBy } from '../../core/group.js';
import type { Route } from '../../engine/route.js';
import { progressOf } from '../../engine/settle/settlement.js';
import type { Outline } from '../../storage/extension.js';
import { Standing } from '../../storage/record.js';
import type { Put } from '../../storage/storage.js';
import { isForcedByRunNow } from '../batches/readiness.js';
import { fingerprintOf, keyOfTurn, turnIdOf, turnOf } from './records.js';
import type { Send } from './send.js';

/** For a batch size below this, reading the line again is cheaper than `countDown`. */
const LEAST_SIZE_TO_COUNT_DOWN = 8;

/** A turn to store: its key, its index among the turns of that key, and when it is due. */
export interface WantedTurn {
  key: string;
  index: number;
  at: number;
}

/**
 * Stores turns. An existing turn is replaced, unless `onlyNew` is set.
 * That wakes it, and gives it a new version, so that a holder that has not seen the new message
 * cannot delete it. Returns the keys that already had a turn, and the error of each key that
 * failed.
 */
export async function storeTurns(
  send: Send,
  topic: string,
  wanted: readonly WantedTurn[],
  now: number,
  { onlyNew = false } = {},
) {
  const result = { hadTurns: new Set<string>(), failures: new Map<string, unknown>() };
  if (wanted.length === 0) return result;
  const puts = wanted.map(({ key, index, at }): Put => {
    const record = turnOf({ topic, key }, index, at);
    return { record, ifExists: onlyNew ? 'keep' : 'replace', onlyNew, fresh: false };
  });
  const answers = await send((storage, deadline) => storage.put(puts, now, undefined, deadline));
  answers.forEach((answer, index) => {
    const { key } = wanted[index]!;
    if (answer.action === 'insert') return;
    if (answer.action === 'replace' || answer.action === 'keep') result.hadTurns.add(key);
    else if (answer.action === 'fail') result.failures.set(key, answer.error);
    else result.failures.set(key, new Error('Its turn is in a newer format.'));
  });
  return result;
}

/**
 * Subtracts `arrivals` from the number of messages that a key's batch still lacks, which its
 * sleeping turn keeps in `remaining`. This avoids waking the turn, which would read the whole line
 * again for each new message.
 *
 * Returns whether the count was lowered. If it was not, for example because the batch may now be
 * ready, the caller must wake the turn. An arrival that is counted twice does no harm: the turn
 * only wakes early.
 */
export async function countDown(
  send: Send,
  { name: topic, route }: { name: string; route: Route },
  key: string,
  arrivals: readonly Outline[],
  now: number,
): Promise<boolean> {
  const { batch } = route;
  if (!batch || batch.size < LEAST_SIZE_TO_COUNT_DOWN || arrivals.length >= batch.size) {
    return false;
  }
  return send(async (storage, deadline) => {
    const turn = await storage.get(turnIdOf({ topic, key }, 0), deadline);
    if (!turn || turn.token !== null || turn.dueAt !== fingerprintOf(route)) return false;
    const remaining = (turn.remaining ?? 0) - arrivals.length;
    // An arrival can wait if it gives the batch no reason to start before the turn wakes.
    const canWait = (arrival: Outline) =>
      arrival.standing === Standing.waiting &&
      arrival.attempts === 0 &&
      !isForcedByRunNow(arrival) &&
      arrival.dueAt + batch.wait >= turn.visibleAt;
    if (remaining <= 0 || turn.visibleAt <= now || !arrivals.every(canWait)) return false;
    // `move` applies only if `visibleAt` is unchanged. Lowering it by 1 ms therefore makes a
    // concurrent `countDown` fail, where it would otherwise overwrite this count.
    const progress = { ...progressOf(turn), remaining, visibleAt: turn.visibleAt - 1 };
    return storage.move(turn, progress, deadline);
  });
}

/**
 * Reads the turns of keys that have a rate and a single turn. Returns the keys whose turn is
 * leased, and those whose turn sleeps until their rate allows a start. A new message need not wake
 * such a turn, which reads the whole line when that time has come.
 */
export async function readTurnsWithRate(
  send: Send,
  { name: topic, route }: { name: string; route: Route },
  keys: string[],
) {
  const result = { leased: new Set<string>(), outOfStarts: new Set<string>() };
  if (!route.perKey.rate || route.perKey.concurrency > 1 || keys.length === 0) return result;
  // A key has a second turn if an override has raised its concurrency.
  const ids = keys.flatMap((key) => [0, 1].map((index) => turnIdOf({ topic, key }, index)));
  const turns = await send((storage, deadline) => storage.getMany(ids, deadline));
  for (const [key, [turn, second]] of groupBy(turns, keyOfTurn)) {
    if (second) continue;
    const { token, remaining, dueAt } = turn!;
    if (token !== null) result.leased.add(key);
    else if (remaining === 0 && dueAt === fingerprintOf(route)) result.outOfStarts.add(key);
  }
  return result;
}
