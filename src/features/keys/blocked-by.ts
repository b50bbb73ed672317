import type { Deadline } from '../../core/deadline.js';
import type { PerKey } from '../../core/limits.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Route } from '../../engine/route.js';
import type { BlockedBy } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Outline } from '../../storage/extension.js';
import { stateOf, type MessageRecord } from '../../storage/record.js';
import { overrideIdOf, readOverride } from '../limits/override-records.js';
import { turnIdOf } from './records.js';
import { hasStarted } from './standing.js';

/** How much of a line is read. A message that is further back is taken to wait for the first. */
const READ_LIMIT = 200;

/**
 * Returns the reason why a due message waits for its key: other messages are ahead of it, or the
 * key's batch is filling. Returns `null` if neither applies. Without the topic's `route`, it
 * assumes the default `perKey.concurrency`, and that a dead message in the line holds the key.
 */
export async function findKeyBlock(
  storage: StorageAdapter,
  { id, topic, key }: MessageRecord,
  route: Route | undefined,
  now: number,
  deadline: Deadline,
): Promise<BlockedBy | null> {
  if (key === undefined) return null;
  const turnId = turnIdOf({ topic, key }, 0);
  const overrideId = overrideIdOf({ topic, key });
  const [line, records] = await Promise.all([
    storage.peek({ topic, keys: [key], limit: READ_LIMIT }, deadline),
    storage.getMany([turnId, overrideId], deadline),
  ]);
  const turn = records.find((each) => each.id === turnId);
  const override = readOverride(records.find((each) => each.id === overrideId));
  const concurrency = override?.limits.concurrency ?? route?.perKey.concurrency ?? 1;
  const ifDead = route?.perKey.ifDead ?? 'hold';
  const position = line.findIndex((each) => each.id === id);
  const ahead = (position < 0 ? line : line.slice(0, position)).filter((other) =>
    goesFirst(other, { concurrency, ifDead }, now),
  );

  // A turn that sleeps until its batch is full keeps the number of missing messages in `remaining`.
  const isTurnAsleep = turn !== undefined && turn.token === null && turn.visibleAt > now;
  const isFilling = isTurnAsleep && Boolean(turn.remaining);
  const notDue = ahead.filter(({ visibleAt }) => visibleAt > now);
  if (isFilling && notDue.length === 0) return { reason: 'batch' };

  const stopsLine = notDue.some((other) => concurrency === 1 || stateOf(other, now) !== 'running');
  // While the turn sleeps no batch is about to start, so the messages ahead are the reason.
  const batchSize = isTurnAsleep ? 1 : (route?.batch?.size ?? 1);
  const startsAtOnce = concurrency * batchSize;
  const isBehind = stopsLine || ahead.length >= Math.min(startsAtOnce, READ_LIMIT);
  return isBehind ? { reason: 'key', id: ahead[0]!.id } : null;
}

/** Whether a message that is earlier in the line must start, or end, before those behind it. */
function goesFirst(other: Outline, { concurrency, ifDead }: PerKey, now: number): boolean {
  if (other.visibleAt >= NEVER) return ifDead === 'hold';
  if (!hasStarted(other)) return other.dueAt <= now;
  const awaitsRetry = other.visibleAt > now && stateOf(other, now) === 'scheduled';
  return !awaitsRetry || concurrency === 1;
}
