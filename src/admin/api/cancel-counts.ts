import { historyOf, rowPlaceAt } from '../../features/history/rows.js';
import type { TrendStep } from '../../features/history/trend.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { mapInParallel } from '../../storage/parallel.js';

export type TrendStepWithCancels = TrendStep & { cancelled: number };

/** Adds the number of cancelled messages to each interval of a trend. */
export function withCancelCounts(
  callLimiter: CallLimiter,
  { topic, step }: { topic: string; step: number },
  trend: TrendStep[],
): Promise<TrendStepWithCancels[]> {
  return callLimiter.use('count', 'count the history', async (storage, _, deadline) => {
    const history = historyOf(storage, 'A chart of the past');
    // A count scans its interval, so the intervals after the latest cancel are not counted. Most
    // topics have no cancel at all.
    const [latest] = await history.find({ topic, outcome: 'cancelled', limit: 1 }, deadline);
    return mapInParallel(trend, async (each) => {
      const span = { topic, from: rowPlaceAt(each.from), before: rowPlaceAt(each.from + step) };
      const counts = latest && latest.place >= span.from ? await history.count(span, deadline) : {};
      return { ...each, cancelled: counts.cancelled ?? 0 };
    });
  });
}
