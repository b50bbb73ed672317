import { groupBy } from '../../core/group.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Mark, Outline } from '../../storage/extension.js';
import { Format, isArrival } from '../../storage/formats.js';
import { Standing } from '../../storage/record.js';
import type { RecordVersion } from '../../storage/storage.js';
import { assignToTurns, type Allowance } from './assign.js';
import type { Reservation } from './key-rates.js';
import { type KeyState, lengthFor } from './key-state.js';
import { type LineHead, readLineHead } from './line-head.js';
import { keyOfTurn } from './records.js';
import type { Send } from './send.js';
import { afterLock, type NextRead } from './turn.js';

/** The head of a paused key: nothing may start, and the turn sleeps until it is woken. */
const PAUSED: LineHead = { ready: [], running: 0, aside: [], mayHaveMore: false, until: NEVER };

/** A leased turn, the messages to lease under it, and when it must read its line again. */
export interface TurnPlan {
  turn: Delivery;
  messages: Outline[];
  next: NextRead;
  state: KeyState;
  /** The starts of `messages`, once they are reserved, if the key has a rate. */
  reservation?: Reservation;
}

export interface Plans {
  plans: TurnPlan[];
  /** The keys that have fewer turns than `perKey.concurrency` allows, and could use more. */
  keysLackingTurns: string[];
}

/**
 * Returns a plan for each of the turns that one claim has leased of a topic. `except` lists the
 * records that the claim had to skip. It leases nothing, but it does write the messages that must
 * become arrivals again.
 */
export async function planTurns(
  send: Send,
  turns: readonly Delivery[],
  states: Map<string, KeyState>,
  except: readonly RecordVersion[],
  allowance: Allowance,
): Promise<Plans> {
  const { route, now } = allowance;
  const turnsByKey = groupBy(turns, ({ record }) => keyOfTurn(record));
  const keys = [...turnsByKey.keys()];
  const skippedVersions = new Set(except.map(({ version }) => version));
  const isSkipped = ({ version }: Outline) => skippedVersions.has(version);
  const heads = keys.map((key) => {
    const { line, perKey, isPaused, isTruncated } = states.get(key)!;
    if (isPaused && line.length > 0) return PAUSED;
    return readLineHead(line, perKey, now, { isTruncated, isSkipped });
  });
  const areAllMarked = await markAsArrivals(send, heads, now);

  const result: Plans = { plans: [], keysLackingTurns: [] };
  keys.forEach((key, index) => {
    const head = heads[index]!;
    const turnsOfKey = turnsByKey.get(key)!;
    const state = states.get(key)!;
    const { line, perKey } = state;
    const length = lengthFor(perKey, allowance);
    const { assignments, needsMoreTurns, nextReady } = assignToTurns(head, turnsOfKey.length, {
      ...allowance,
      route: { batch: route.batch, perKey },
      length,
    });
    if (needsMoreTurns && !state.hasAllTurns) result.keysLackingTurns.push(key);

    // If `markAsArrivals` has written to this line, the turn must read it again: at once, or after
    // a wait if a message could not be written.
    const hasChanged = head.aside.length > 0 || isNewlyDead(head.blocker);
    // An arrival that is not due is not part of the batch yet. `countDown` counts it later.
    const counted = line.filter((message) => !isArrival(message) || message.visibleAt <= now);
    assignments.forEach(({ messages, next, waitsForBatch }, position) => {
      const readAgainAt = areAllMarked ? now : afterLock(turnsOfKey[position]!, now);
      const nextRead: NextRead = {
        at: hasChanged ? readAgainAt : next,
        messageDueAt: (nextReady ?? head.ready.at(-1))?.dueAt,
        isForRetry: (head.blocker?.attempts ?? 0) > 0,
      };
      if (waitsForBatch && !hasChanged) nextRead.missing = Math.max(1, length - counted.length);
      result.plans.push({ turn: turnsOfKey[position]!, messages, next: nextRead, state });
    });
  });
  return result;
}

/**
 * Makes arrivals again of the messages that no turn will wait for: those that are set aside, and
 * dead ones that block their key. A claim then reports each when it is due again, whatever has made
 * it due. Returns whether all of them were written.
 */
async function markAsArrivals(send: Send, heads: LineHead[], now: number): Promise<boolean> {
  const mark = async (records: Outline[], set: Mark['set']) => {
    if (records.length === 0) return true;
    const marked = await send((storage, deadline) =>
      storage.mark(records, { from: now + 1, to: NEVER, set }, deadline),
    );
    return marked === records.length;
  };
  const aside = heads.flatMap((head) => head.aside);
  const deadBlockers = heads.map(({ blocker }) => blocker).filter(isNewlyDead);
  const marked = await Promise.all([
    mark(aside, { format: Format.arrived, standing: Standing.aside }),
    mark(deadBlockers, { format: Format.arrived }),
  ]);
  return marked.every(Boolean);
}

/** Returns whether a message is dead, and has not been turned back into an arrival yet. */
function isNewlyDead(message: Outline | undefined): message is Outline {
  return message?.visibleAt === NEVER && !isArrival(message);
}
