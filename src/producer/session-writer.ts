import type { Clock } from '../core/clock.js';
import { dequeueBatch } from '../requests/batch-size.js';
import type { StorageAdapter } from '../storage/adapter.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../storage/retry-on-conflict.js';
import { endSchedule, type WriteResult } from './end-schedule.js';
import type { Lines } from './lines.js';
import { beginAt, type Write } from './store-request.js';

type Shared = { storage: StorageAdapter; clock: Clock };

/** For each session, a promise that resolves when the latest call queued in it has ended. */
const latest = new WeakMap<object, Promise<unknown>>();

/**
 * Stores `writes` in the caller's transaction. They bypass the lanes, so they have no deadline and
 * never share a batch with the writes of another caller.
 */
export function writeInSession(
  shared: Shared,
  lines: Lines,
  writes: Write[],
  session: object,
): Promise<WriteResult[]> {
  const records = writes.map(({ record }) => record);
  return lines.withPlaces(records, () => writeAll(shared, lines, writes, session));
}

/**
 * Runs `call` after the earlier calls in this session have ended. A session supports one request at
 * a time, but the app may make several calls at once.
 */
export function queueInSession<T>(session: object, call: () => Promise<T>): Promise<T> {
  const result = latest.get(session)?.then(call) ?? call();
  latest.set(
    session,
    result.catch(() => undefined),
  );
  return result;
}

async function writeAll(
  { storage, clock }: Shared,
  lines: Lines,
  writes: Write[],
  session: object,
) {
  const send = async (batch: Write[]) =>
    batch[0]!.ended
      ? [await endSchedule(storage, batch[0]!, clock.now(), { session })]
      : storage.put(batch, clock.now(), session);
  // `'beginElsewhere'` means that the record must start with other times, because of the record
  // that it replaces. This sends the write again with that `Beginning` until it is accepted, and
  // gives up with a `PITSTOP_STORAGE` error when `retryOnConflict` runs out of tries.
  const resendIfAsked = (write: Write, firstResult: WriteResult) => {
    let result = firstResult;
    const attempt = async () => {
      if (result.action !== 'beginElsewhere') return result;
      const { record } = beginAt(write, result.instead);
      result = (await lines.withPlaces([record], () => send([write])))[0]!;
      return result.action === 'beginElsewhere' ? CONFLICT : result;
    };
    return retryOnConflict<WriteResult>(attempt, () => throwKeptChanging(write.record.id));
  };

  const results: WriteResult[] = [];
  for (const group of splitIntoGroups(writes)) {
    while (group.length > 0) {
      const batch = dequeueBatch(group);
      for (const [index, result] of (await send(batch)).entries()) {
        results.push(await resendIfAsked(batch[index]!, result));
      }
    }
  }
  return results;
}

/**
 * Splits writes into consecutive groups, so that no group has an id twice and each schedule with no
 * occurrence left is in a group of its own.
 */
function* splitIntoGroups(writes: Write[]): Generator<Write[]> {
  let group = new Map<string, Write>();
  let afterEnded = false;
  for (const write of writes) {
    if (group.size > 0 && (write.ended || afterEnded || group.has(write.record.id))) {
      yield [...group.values()];
      group = new Map();
    }
    group.set(write.record.id, write);
    afterEnded = write.ended;
  }
  if (group.size > 0) yield [...group.values()];
}
