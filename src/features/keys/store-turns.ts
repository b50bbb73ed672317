import type { Route } from '../../engine/route.js';
import { progressOf } from '../../engine/settle/settlement.js';
import type { Outline } from '../../storage/extension.js';
import { Standing } from '../../storage/record.js';
import type { Put } from '../../storage/storage.js';
import { isForcedByRunNow } from '../batches/readiness.js';
import { fingerprintOf, turnIdOf, turnOf } from './records.js';
import type { Send } from './send.js';

/** A smaller batch is cheaper to read again than to count down. */
const WORTH_COUNTING = 8;

export interface WantedTurn {
  key: string;
  index: number;
  at: number;
}

/**
 * Stores turns. A turn that exists already gets a new version, so that its holder cannot delete it,
 * unless `onlyNew` is set. Gives the keys that had a turn, and the error of each key that failed.
 */
export async function storeTurns(
  send: Send,
  topic: string,
  wanted: readonly WantedTurn[],
  now: number,
  { onlyNew = false } = {},
) {
  const called = { hadTurns: new Set<string>(), failures: new Map<string, unknown>() };
  if (wanted.length === 0) return called;
  const puts = wanted.map(({ key, index, at }): Put => {
    const record = turnOf({ topic, key }, index, at);
    return { record, ifExists: onlyNew ? 'keep' : 'replace', onlyNew, fresh: false };
  });
  const answers = await send((storage, deadline) => storage.put(puts, now, undefined, deadline));
  answers.forEach((answer, index) => {
    const { key } = wanted[index]!;
    if (answer.action === 'insert') return;
    if (answer.action === 'replace' || answer.action === 'keep') called.hadTurns.add(key);
    else if (answer.action === 'fail') called.failures.set(key, answer.error);
    else called.failures.set(key, new Error('Its turn is in a newer format.'));
  });
  return called;
}

/**
 * A turn that sleeps until its batch is full knows how many messages are missing. This lowers that
 * count in place of calling the turn, which would read the whole line again for each new message.
 * Gives whether it did. A count that is lowered twice only makes the turn look early.
 */
export async function countDown(
  send: Send,
  { name: topic, route }: { name: string; route: Route },
  key: string,
  arrivals: readonly Outline[],
  now: number,
): Promise<boolean> {
  const { batch } = route;
  if (!batch || batch.size < WORTH_COUNTING || arrivals.length >= batch.size) return false;
  return send(async (storage, deadline) => {
    const turn = await storage.get(turnIdOf({ topic, key }, 0), deadline);
    if (!turn || turn.token !== null || turn.dueAt !== fingerprintOf(route)) return false;
    const remaining = (turn.remaining ?? 0) - arrivals.length;
    const canWait = (arrival: Outline) =>
      arrival.standing === Standing.waiting &&
      arrival.attempts === 0 &&
      !isForcedByRunNow(arrival) &&
      arrival.dueAt + batch.wait >= turn.visibleAt;
    if (remaining <= 0 || turn.visibleAt <= now || !arrivals.every(canWait)) return false;
    // `move` compares `visibleAt`, so changing that makes a rival count fail and not get lost.
    const progress = { ...progressOf(turn), remaining, visibleAt: turn.visibleAt - 1 };
    return storage.move(turn, progress, deadline);
  });
}
