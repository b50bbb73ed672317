import type * as Api from '@opentelemetry/api';
import type { Clock } from '../../core/clock.js';
import type { PitstopEvents } from '../../core/events.js';
import { loadPeer } from '../../core/load-peer.js';
import type { Middleware } from '../../engine/pipeline.js';
import type { PitstopStats } from '../../producer/types.js';
import { recordMetrics } from './metrics.js';
import { currentTrace, traceDeliveries } from './tracing.js';

export interface Telemetry {
  /** Puts a span around each delivery. */
  middleware: Middleware;
  /** Returns the active trace, which `store` saves with a message. */
  trace: () => string | null;
  close: () => void;
}

export async function startTelemetry(
  events: PitstopEvents,
  clock: Clock,
  stats: () => Promise<PitstopStats>,
): Promise<Telemetry> {
  const api = await loadPeer<typeof Api>('@opentelemetry/api', '`telemetry: true`');
  return {
    middleware: traceDeliveries(api),
    trace: () => currentTrace(api),
    close: recordMetrics(api, events, clock, stats),
  };
}
