import type * as Api from '@opentelemetry/api';
import { toFailure } from '../../core/failure.js';
import { isSnooze, NOT_TAKEN } from '../../core/handler-errors.js';
import type { Feature } from '../../engine/feature.js';

const TRACEPARENT = /^00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/;

/** The active span as a W3C `traceparent`, to store beside a message. */
export function currentTrace(api: typeof Api): string | null {
  const span = api.trace.getSpanContext(api.context.active());
  if (!span || !api.isSpanContextValid(span)) return null;
  return `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, '0')}`;
}

/** Each delivery is a trace of its own, linked to its store: that may be months ago. */
export function traceDeliveries(api: typeof Api): Feature['around'] {
  const tracer = api.trace.getTracer('nestjs-pitstop');
  return ({ delivery: { id, record } }, run) => {
    const options: Api.SpanOptions = {
      kind: api.SpanKind.CONSUMER,
      root: true,
      links: linksTo(record.trace),
      attributes: {
        'messaging.system': 'pitstop',
        'messaging.operation.type': 'process',
        'messaging.destination.name': record.topic,
        'messaging.message.id': id,
        'pitstop.attempt': record.attempts,
      },
    };
    return tracer.startActiveSpan(`process ${record.topic}`, options, async (span) => {
      try {
        return await run();
      } catch (error) {
        if (!isSnooze(error) && error !== NOT_TAKEN) {
          const { message, stack } = toFailure(error, 0);
          span.recordException({ message, stack });
          span.setStatus({ code: api.SpanStatusCode.ERROR, message });
        }
        throw error;
      } finally {
        span.end();
      }
    });
  };
}

function linksTo(trace: string | null): Api.Link[] {
  const [, traceId, spanId, flags] = TRACEPARENT.exec(String(trace)) ?? [];
  if (!traceId || !spanId || !flags) return [];
  return [{ context: { traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true } }];
}
