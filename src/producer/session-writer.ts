import type { Clock } from '../core/clock.js';
import { takeBatch } from '../requests/batch-size.js';
import type { Freed } from '../storage/extension.js';
import { keptChanging, MAX_ROUNDS } from '../storage/rounds.js';
import type { PitstopStorage } from '../storage/storage.js';
import type { Aftermath } from './aftermath.js';
import { endSchedule, insteadOf, type WriteResult } from './end-schedule.js';
import type { Lines } from './lines.js';
import { beginAt, type Write } from './store-request.js';

type Shared = { storage: PitstopStorage; clock: Clock };

/** The latest call in each session. */
const latest = new WeakMap<object, Promise<unknown>>();

/** With no deadline, and none of another caller's writes. */
export function writeInSession(
  shared: Shared,
  aftermath: Aftermath,
  writes: Write[],
  session: object,
): Promise<WriteResult[]> {
  const records = writes.map(({ record }) => record);
  const { lines } = aftermath;
  return inTurn(session, () =>
    aftermath.inSession(session, async (freed) => {
      const results = await lines.placing(records, () => writeAll(shared, lines, writes, session));
      for (const result of results)
        if (result.action === 'replace' && result.ties) freed(result.ties);
      return results;
    }),
  );
}

export async function removeInSession(
  storage: PitstopStorage,
  id: string,
  session: object,
  aftermath: Aftermath,
) {
  const remove = (freed: Freed) => storage.remove([id], session, undefined, freed);
  return (await inTurn(session, () => aftermath.inSession(session, remove)))[0]!;
}

/** A session takes one request at a time, though the app may make its calls all at once. */
export function inTurn<T>(session: object, call: () => Promise<T>): Promise<T> {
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
  const finish = async (write: Write, result: WriteResult) => {
    for (let round = 0, instead; (instead = insteadOf(result)); round++) {
      if (round === MAX_ROUNDS) throw keptChanging(write.record.id);
      const { record } = beginAt(write, instead);
      result = (await lines.placing([record], () => send([write])))[0]!;
    }
    return result;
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
