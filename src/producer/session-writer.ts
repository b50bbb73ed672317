import type { Clock } from '../core/clock.js';
import { takeBatch } from '../requests/batch-size.js';
import type { StorageAdapter } from '../storage/adapter.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../storage/retry-on-conflict.js';
import { endSchedule, type WriteResult } from './end-schedule.js';
import type { Lines } from './lines.js';
import { beginAt, type Write } from './store-request.js';

type Shared = { storage: StorageAdapter; clock: Clock };

/** The latest call in each session. */
const latest = new WeakMap<object, Promise<unknown>>();

/** Writes with no deadline, and with none of another caller's writes. */
export function writeInSession(
  shared: Shared,
  lines: Lines,
  writes: Write[],
  session: object,
): Promise<WriteResult[]> {
  const records = writes.map(({ record }) => record);
  return lines.withPlaces(records, () => writeAll(shared, lines, writes, session));
}

/** A session takes one request at a time, though the app may make its calls all at once. */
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
  const finish = (write: Write, firstResult: WriteResult) => {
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
  for (const run of distinctRuns(writes)) {
    while (run.length > 0) {
      const batch = takeBatch(run);
      for (const [index, result] of (await send(batch)).entries()) {
        results.push(await finish(batch[index]!, result));
      }
    }
  }
  return results;
}

/** Splits writes, in order, so that no run has an id twice, and an ended schedule is alone. */
function* distinctRuns(writes: Write[]): Generator<Write[]> {
  let run = new Map<string, Write>();
  let afterEnded = false;
  for (const write of writes) {
    if (run.size > 0 && (write.ended || afterEnded || run.has(write.record.id))) {
      yield [...run.values()];
      run = new Map();
    }
    run.set(write.record.id, write);
    afterEnded = write.ended;
  }
  if (run.size > 0) yield [...run.values()];
}
