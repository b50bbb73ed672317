import type { Clock } from '../core/clock.js';
import { takeBatch } from '../requests/batch-size.js';
import type { PitstopStorage } from '../storage/storage.js';
import { endSchedule, type WriteResult } from './end-schedule.js';
import type { Write } from './store-request.js';

/** A session takes one request at a time, with no deadline and none of another caller's writes. */
export async function writeInSession(
  { storage, clock }: { storage: PitstopStorage; clock: Clock },
  writes: Write[],
  session: unknown,
): Promise<WriteResult[]> {
  const results: WriteResult[] = [];
  for (const run of distinctRuns(writes)) {
    if (run[0]!.ended)
      results.push(await endSchedule(storage, run.pop()!, clock.now(), { session }));
    while (run.length > 0)
      results.push(...(await storage.put(takeBatch(run), clock.now(), session)));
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
