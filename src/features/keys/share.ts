import { groupBy } from '../../core/group.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Mark, Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { Standing } from '../../storage/record.js';
import type { Claim } from '../../storage/storage.js';
import { deal, type Dealing, type Share } from './deal.js';
import { type Front, readFront } from './front.js';
import { keyOfTurn, pauseIdOf } from './records.js';
import type { Send } from './send.js';

/** A record that could not be written is likely to be locked, so its turn waits before it tries again. */
export const LOCKED_WAIT = 250;
const PAUSED: Front = { ready: [], running: 0, aside: [], until: NEVER };

/** Reads the lines of one topic's turns, and gives what each turn is to do. */
export async function share(
  send: Send,
  turns: Delivery[],
  { now, except = [] }: Claim,
  dealing: Pick<Dealing, 'route' | 'length' | 'budget'>,
): Promise<Map<Delivery, Share & { forRetry: boolean }>> {
  const [{ topic }, { perKey }] = [turns[0]!.record, dealing.route];
  const limit = dealing.length * perKey.concurrency + 1;
  const byKey = groupBy(turns, ({ record }) => keyOfTurn(record));
  const keys = [...byKey.keys()];
  const ids = keys.map((key) => pauseIdOf({ topic, key }));
  const [first, pauses] = await Promise.all([
    send((storage, deadline) => storage.peek({ topic, keys, limit }, deadline)),
    send((storage, deadline) => storage.peek({ ids }, deadline)),
  ]);

  const lines = groupBy(first, ({ key }) => key);
  const paused = new Set(pauses.map(({ id }) => id));
  const left = new Set(except.map(({ version }) => version));
  const fronts = keys.map((key, index) => {
    const line = lines.get(key) ?? [];
    if (paused.has(ids[index]!) && line.length > 0) return { front: PAUSED, cut: false };
    return {
      front: readFront(line, perKey, now, ({ version }) => left.has(version)),
      cut: line.length === limit,
    };
  });
  const again = (await letGo(
    send,
    fronts.map(({ front }) => front),
    now,
  ))
    ? now
    : now + LOCKED_WAIT;

  return new Map(
    fronts.flatMap(({ front, cut }, index) => {
      const own = byKey.get(keys[index]!)!;
      const changed = front.aside.length > 0 || isNewlyDead(front.blocker);
      const forRetry = (front.blocker?.attempts ?? 0) > 0;
      return deal(front, own.length, { ...dealing, now, cut }).map(
        ({ messages, next }, at) =>
          [own[at]!, { messages, next: changed ? again : next, forRetry }] as const,
      );
    }),
  );
}

/**
 * Makes arrivals of the messages that no turn waits for, so that a claim meets them whenever they are
 * due again, and by whatever means. Gives whether all of them were written.
 */
async function letGo(send: Send, fronts: Front[], now: number): Promise<boolean> {
  const mark = async (records: Outline[], set: Mark['set']) =>
    records.length === 0 ||
    records.length ===
      (await send((storage, deadline) =>
        storage.mark(records, { from: now + 1, to: NEVER, set }, deadline),
      ));
  const aside = fronts.flatMap((front) => front.aside);
  const holding = fronts.map(({ blocker }) => blocker).filter(isNewlyDead);
  const marked = await Promise.all([
    mark(aside, { format: Format.arrived, standing: Standing.aside }),
    mark(holding, { format: Format.arrived }),
  ]);
  return marked.every(Boolean);
}

function isNewlyDead(message: Outline | undefined): message is Outline {
  return message?.visibleAt === NEVER && message.format !== Format.arrived;
}
