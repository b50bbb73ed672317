import type * as Api from '@opentelemetry/api';
import type { Clock } from '../../core/clock.js';
import type { PitstopEvents } from '../../core/events.js';
import type { PitstopStats } from '../../producer/types.js';

const BUCKETS_IN_SECONDS = [0.005, 0.025, 0.1, 0.25, 1, 2.5, 10, 30, 60, 300, 900, 3600];
/** `stats` scans an index, so collections of metrics reuse its result for this long. */
const COUNT_EVERY = 30_000;

/** Records OpenTelemetry metrics. Returns a function that stops observing the backlog. */
export function recordMetrics(
  api: typeof Api,
  events: PitstopEvents,
  clock: Clock,
  stats: () => Promise<PitstopStats>,
): () => void {
  const meter = api.metrics.getMeter('nestjs-pitstop');
  const seconds = (name: string, description: string) =>
    meter.createHistogram(name, {
      description,
      unit: 's',
      advice: { explicitBucketBoundaries: BUCKETS_IN_SECONDS },
    });
  const lateness = seconds(
    'pitstop.delivery.lateness',
    'From the due time to the start of the first attempt',
  );
  const duration = seconds('pitstop.delivery.duration', 'Time in handlers');
  const outcomes = meter.createCounter('pitstop.delivery.outcomes', {
    description: 'How deliveries ended',
  });

  events.on('started', ({ topic, attempt, lateness: ms }) => {
    if (attempt === 1) lateness.record(ms / 1000, { topic });
  });
  for (const outcome of [
    'acked',
    'nacked',
    'snoozed',
    'dead',
    'expired',
    'cancelled',
    'leaseLost',
  ] as const) {
    events.on(outcome, (event) => {
      const attributes = { topic: event.topic, outcome };
      outcomes.add(1, attributes);
      if ('duration' in event) duration.record(event.duration / 1000, attributes);
    });
  }

  let counted: { at: number; stats: Promise<PitstopStats> } | undefined;
  const seen = new Set<string>();
  const backlog = meter.createObservableGauge('pitstop.backlog', {
    description: 'Stored messages, by state',
  });
  const observe = async (result: Api.ObservableResult) => {
    if (!counted || clock.elapsed() - counted.at >= COUNT_EVERY) {
      counted = { at: clock.elapsed(), stats: stats() };
    }
    const topics = new Map((await counted.stats).topics.map((count) => [count.topic, count]));
    for (const topic of topics.keys()) seen.add(topic);
    // A topic with no messages left must report zero, or the gauge would keep its last count.
    for (const topic of seen) {
      for (const state of ['scheduled', 'overdue', 'ready', 'running', 'dead'] as const) {
        result.observe(topics.get(topic)?.[state] ?? 0, { topic, state });
      }
    }
  };
  backlog.addCallback(observe);
  return () => backlog.removeCallback(observe);
}
