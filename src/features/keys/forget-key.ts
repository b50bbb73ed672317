import type { Deadline } from '../../core/deadline.js';
import { MAX_PER_KEY } from '../../core/limits.js';
import { progressOf } from '../../engine/settle/settlement.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Line } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { ownId } from '../../storage/own-record.js';
import { inChunks } from '../../storage/parallel.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';
import { OverrideIndex } from '../limits/override-index.js';
import type { KeyLines } from './lines.js';
import { cellIdsOf, turnIdOf } from './records.js';
import { RECHECK } from './turn.js';

/** How many cells one request reads while the pauses of keys are searched. */
const PAGE = 1_000;

/**
 * Deletes the pauses, the overrides and the ledgers of a key, in all topics. It also deletes the
 * key's turns, which contain its text, in each topic where it has no message left. It reads no
 * message of another key, and can be repeated after a crash.
 */
export async function forgetKey(
  callLimiter: CallLimiter,
  lines: KeyLines,
  key: string,
): Promise<void> {
  await callLimiter.extend('`key`');
  await callLimiter.use('bulk', 'forget the key', async (storage, now, deadline) => {
    const overrides = await new OverrideIndex(storage, deadline).ofKey(key);
    // A turn stays for as long as its key has a ledger, so these topics include all the ledgers.
    const topics = new Set([
      ...(await storage.topicsWithFormats([Format.turn], now, deadline)),
      ...overrides.map(({ topic }) => topic),
      ...(await topicsWherePaused(storage, key, deadline)),
    ]);
    for (const topic of topics) {
      await storage.remove(Object.values(cellIdsOf({ topic, key })), undefined, deadline);
      const isEmpty = await deleteTurns(storage, { topic, key }, now, deadline);
      if (!isEmpty) await lines.limitsChanged({ topic, key });
      deadline.progressed();
    }
  });
}

/** The id of a pause is a digest of both its topic and its key, so this reads every key's pause. */
async function topicsWherePaused(storage: StorageAdapter, key: string, deadline: Deadline) {
  const read = (limit: number) =>
    storage.peek({ topic: '', formats: [Format.cell], limit, downFrom: 0 }, deadline);
  // These cells all have the same `visibleAt`, so they cannot be read in pages.
  let limit = PAGE;
  let cells = await read(limit);
  while (cells.length === limit) {
    limit *= 10;
    cells = await read(limit);
  }

  const prefix = ownId('key-pause', '');
  const pauseIds = cells.map(({ id }) => id).filter((id) => id.startsWith(prefix));
  const topics: string[] = [];
  for (const ids of inChunks(pauseIds, PAGE)) {
    for (const { payload } of await storage.getMany(ids, deadline)) {
      if (payload?.key === key) topics.push(String(payload.topic));
    }
    deadline.progressed();
  }
  return topics;
}

/**
 * Deletes the turns of a line if it is empty, and returns whether it was.
 *
 * A turn that is due keeps its version when a message is lined up, so deleting it could leave that
 * message with no turn. Each turn is therefore put to sleep first. A message then either shows in
 * the second read of the line, or gives the turn a new version, which makes the delete miss.
 */
function deleteTurns(storage: StorageAdapter, line: Line, now: number, deadline: Deadline) {
  const { topic, key } = line;
  const ids = Array.from({ length: MAX_PER_KEY }, (_, index) => turnIdOf(line, index));
  const hasMessages = async () =>
    (await storage.peek({ topic, keys: [key], limit: 1 }, deadline)).length > 0;
  const attempt = async () => {
    const turns = await storage.getMany(ids, deadline);
    if (turns.length === 0) return true;
    if (await hasMessages()) return false;
    for (const turn of turns) {
      const asleep = { ...progressOf(turn), visibleAt: now + RECHECK.least };
      if (!(await storage.move(turn, asleep, deadline))) return CONFLICT;
    }
    if (await hasMessages()) return false;
    const swaps = turns.map(({ id, version }) => ({ id, seen: version, cell: null }));
    return (await storage.swapMany(swaps, deadline)).every(Boolean) || CONFLICT;
  };
  return retryOnConflict<boolean>(attempt, () => throwKeptChanging(ids[0]!), deadline);
}
