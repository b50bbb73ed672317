import type { Deadline } from '../../core/deadline.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { MAX_RANK, type HistorySpan, type HistoryStorage } from '../../storage/history.js';
import { mapInParallel } from '../../storage/parallel.js';
import { historyOf, rowPlaceAt } from './rows.js';

/** A step with more rows has its percentiles from a sample of a quarter of this, or more. */
const MAX_SAMPLE = 1_000;

export interface Percentiles {
  p50: number;
  p99: number;
}

/** The attempts that began in one step of time. The counts are exact. */
export interface TrendStep {
  from: number;
  acked: number;
  /** Nacked, dead or expired. */
  failed: number;
  lateness: Percentiles | null;
  duration: Percentiles | null;
}

/** The last `steps` steps of one topic, the one under way included. */
export function readTrend(
  callLimiter: CallLimiter,
  { topic, step, steps }: { topic: string; step: number; steps: number },
): Promise<TrendStep[]> {
  return callLimiter.use('count', 'count the history', (storage, now, deadline) => {
    const history = historyOf(storage, 'A chart of the past');
    const first = (Math.floor(now / step) - steps + 1) * step;
    return mapInParallel(
      Array.from({ length: steps }, (_, index) => first + index * step),
      async (from) => {
        const span = { topic, from: rowPlaceAt(from), before: rowPlaceAt(from + step) };
        return { from, ...(await readStep(history, span, deadline)) };
      },
    );
  });
}

async function readStep(history: HistoryStorage, span: HistorySpan, deadline: Deadline) {
  const {
    acked = 0,
    nacked = 0,
    snoozed = 0,
    dead = 0,
    expired = 0,
  } = await history.count(span, deadline);
  const failed = nacked + dead + expired;
  const total = acked + failed + snoozed;
  const rank = Math.min(MAX_RANK, Math.max(0, Math.ceil(Math.log2(total / MAX_SAMPLE) / 2)));
  const sample = total > 0 ? await history.sample(span, rank, 2 * MAX_SAMPLE, deadline) : [];
  return {
    acked,
    failed,
    lateness: percentilesOf(sample.flatMap(({ lateness }) => lateness ?? [])),
    duration: percentilesOf(sample.flatMap(({ duration }) => duration ?? [])),
  };
}

function percentilesOf(values: number[]): Percentiles | null {
  values.sort((a, b) => a - b);
  const at = (share: number) => values[Math.ceil(share * values.length) - 1]!;
  return values.length > 0 ? { p50: at(0.5), p99: at(0.99) } : null;
}
