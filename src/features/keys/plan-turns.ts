import { groupBy } from '../../core/group.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Mark, Outline } from '../../storage/extension.js';
import { Format, isArrival } from '../../storage/formats.js';
import { Standing } from '../../storage/record.js';
import type { RecordVersion } from '../../storage/storage.js';
import { assignToTurns, type Allowance } from './assign.js';
import { type LineHead, readLineHead } from './line-head.js';
import { keyOfTurn, pauseIdOf, turnIdOf } from './records.js';
import type { Send } from './send.js';
import { afterLock, type NextLook } from './turn.js';

const PAUSED: LineHead = { ready: [], running: 0, aside: [], mayHaveMore: false, until: NEVER };

export interface TurnPlan {
  turn: Delivery;
  messages: Outline[];
  next: NextLook;
}

export interface Plans {
  plans: TurnPlan[];
  /** The keys that have fewer turns than `perKey.concurrency` now allows, and could use more. */
  keysLackingTurns: string[];
}

/** Reads the lines of one topic's turns, and gives what each turn is to do. */
export async function planTurns(
  send: Send,
  turns: readonly Delivery[],
  except: readonly RecordVersion[],
  allowance: Allowance,
): Promise<Plans> {
  const { topic } = turns[0]!.record;
  const { route, now, length } = allowance;
  const { concurrency } = route.perKey;
  const limit = length * concurrency + 1;
  const turnsByKey = groupBy(turns, ({ record }) => keyOfTurn(record));
  const keys = [...turnsByKey.keys()];
  const lastTurnIdOf = (key: string) => turnIdOf({ topic, key }, concurrency - 1);
  const pauseIds = new Map(keys.map((key) => [key, pauseIdOf({ topic, key })]));
  const ids = [...pauseIds.values(), ...(concurrency > 1 ? keys.map(lastTurnIdOf) : [])];
  const [first, internal] = await Promise.all([
    send((storage, deadline) => storage.peek({ topic, keys, limit }, deadline)),
    send((storage, deadline) => storage.peek({ ids }, deadline)),
  ]);

  const lines = groupBy(first, ({ key }) => key);
  const storedIds = new Set(internal.map(({ id }) => id));
  const leftAlone = new Set(except.map(({ version }) => version));
  const fronts = keys.map((key) => {
    const line = lines.get(key) ?? [];
    if (storedIds.has(pauseIds.get(key)!) && line.length > 0) return PAUSED;
    const isLeft = ({ version }: Outline) => leftAlone.has(version);
    return readLineHead(line, route.perKey, now, { isCut: line.length === limit, isLeft });
  });
  const hasLetGo = await letGo(send, fronts, now);

  const result: Plans = { plans: [], keysLackingTurns: [] };
  keys.forEach((key, index) => {
    const front = fronts[index]!;
    const own = turnsByKey.get(key)!;
    const line = lines.get(key) ?? [];
    const { assignments, needsMoreTurns, nextReady } = assignToTurns(front, own.length, allowance);
    if (needsMoreTurns && !storedIds.has(lastTurnIdOf(key))) result.keysLackingTurns.push(key);

    const hasChanged = front.aside.length > 0 || isNewlyDead(front.blocker);
    const counted = line.filter((message) => !isArrival(message) || message.visibleAt <= now);
    assignments.forEach(({ messages, next, waitsForBatch }, place) => {
      const lookAgainAt = hasLetGo ? now : afterLock(own[place]!, now);
      const nextLook: NextLook = {
        at: hasChanged ? lookAgainAt : next,
        messageDueAt: (nextReady ?? front.ready.at(-1))?.dueAt,
        isForRetry: (front.blocker?.attempts ?? 0) > 0,
      };
      if (waitsForBatch && !hasChanged) nextLook.missing = Math.max(1, length - counted.length);
      result.plans.push({ turn: own[place]!, messages, next: nextLook });
    });
  });
  return result;
}

/**
 * Makes arrivals of the messages that no turn waits for, so that a claim meets them whenever they are
 * due again, and by whatever means. Gives whether all of them were written.
 */
async function letGo(send: Send, fronts: LineHead[], now: number): Promise<boolean> {
  const mark = async (records: Outline[], set: Mark['set']) => {
    if (records.length === 0) return true;
    const marked = await send((storage, deadline) =>
      storage.mark(records, { from: now + 1, to: NEVER, set }, deadline),
    );
    return marked === records.length;
  };
  const aside = fronts.flatMap((front) => front.aside);
  const holding = fronts.map(({ blocker }) => blocker).filter(isNewlyDead);
  const marked = await Promise.all([
    mark(aside, { format: Format.arrived, standing: Standing.aside }),
    mark(holding, { format: Format.arrived }),
  ]);
  return marked.every(Boolean);
}

function isNewlyDead(message: Outline | undefined): message is Outline {
  return message?.visibleAt === NEVER && !isArrival(message);
}
