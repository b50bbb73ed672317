import type { Deadline } from '../../core/deadline.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { MAX_RANK, type HistorySpan, type HistoryStorage } from '../../storage/history.js';
import { mapInParallel } from '../../storage/parallel.js';
import { historyOf, rowPlaceAt } from './rows.js';

/**
 * If an interval has more rows than this, its percentiles come from a sample of at least a quarter
 * of this number.
 */
const MAX_SAMPLE = 1_000;

export interface Percentiles {
  p50: number;
  p99: number;
}

/** The attempts that began in one interval of a chart. The counts are exact. */
export interface TrendStep {
  from: number;
  acked: number;
  /** The number of attempts that were nacked, dead or expired. */
  failed: number;
  cancelled: number;
  lateness: Percentiles | null;
  duration: Percentiles | null;
}

/** Reads one topic's last `steps` intervals of `step` milliseconds, including the current one. */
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
    cancelled = 0,
  } = await history.count(span, deadline);
  const failed = nacked + dead + expired;
  const total = acked + failed + snoozed + cancelled;
  // Each higher rank selects a quarter of the rows. Choose the lowest that fits `MAX_SAMPLE`.
  const rank = Math.min(MAX_RANK, Math.max(0, Math.ceil(Math.log2(total / MAX_SAMPLE) / 2)));
  const sample = total > 0 ? await history.sample(span, rank, 2 * MAX_SAMPLE, deadline) : [];
  return {
    acked,
    failed,
    cancelled,
    lateness: percentilesOf(sample.flatMap(({ lateness }) => lateness ?? [])),
    duration: percentilesOf(sample.flatMap(({ duration }) => duration ?? [])),
  };
}

function percentilesOf(values: number[]): Percentiles | null {
  values.sort((a, b) => a - b);
  const at = (share: number) => values[Math.ceil(share * values.length) - 1]!;
  return values.length > 0 ? { p50: at(0.5), p99: at(0.99) } : null;
}
