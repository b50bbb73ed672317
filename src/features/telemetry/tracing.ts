import { types } from 'node:util';
import type * as Api from '@opentelemetry/api';
import { toFailure } from '../../core/failure.js';
import { isSnooze, NOT_TAKEN } from '../../core/handler-errors.js';
import type { Delivery } from '../../engine/delivery.js';
import { failureOf } from '../../engine/outcome.js';
import type { Middleware } from '../../engine/pipeline.js';

const TRACEPARENT = /^00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/;

/** The active span as a W3C `traceparent`, to store beside a message. */
export function currentTrace(api: typeof Api): string | null {
  const span = api.trace.getSpanContext(api.context.active());
  if (!span || !api.isSpanContextValid(span)) return null;
  return `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, '0')}`;
}

/** Each delivery is a trace of its own, linked to its store: that may be months ago. */
export function traceDeliveries(api: typeof Api): Middleware {
  const tracer = api.trace.getTracer('nestjs-pitstop');
  const startSpan = ({ id, record }: Delivery) =>
    tracer.startSpan(`process ${record.topic}`, {
      kind: api.SpanKind.CONSUMER,
      root: true,
      links: linksTo(record.trace),
      attributes: {
        'messaging.system': 'pitstop',
        'messaging.operation.name': 'process',
        'messaging.operation.type': 'process',
        'messaging.destination.name': record.topic,
        'messaging.message.id': id,
        'pitstop.attempt': record.attempts,
      },
    });
  const noteError = (span: Api.Span, error: unknown) => {
    if (isSnooze(error) || error === NOT_TAKEN) return;
    const { message, stack } = toFailure(error, 0);
    const name = typeOf(error);
    span.setAttribute('error.type', name);
    span.recordException({ name, message, stack });
    span.setStatus({ code: api.SpanStatusCode.ERROR, message });
  };

  return async ({ job }, next) => {
    const spans = job.map(startSpan);
    // A batch has one call of its handler, in which the span of its first message is active.
    const context = api.trace.setSpan(api.context.active(), spans[0]!);
    try {
      const outcomes = await api.context.with(context, next);
      outcomes.forEach((outcome, index) => {
        const failure = failureOf(outcome);
        if (failure) noteError(spans[index]!, failure.error);
      });
      return outcomes;
    } catch (error) {
      for (const span of spans) noteError(span, error);
      throw error;
    } finally {
      for (const span of spans) span.end();
    }
  };
}

/** The conventions want few values, and this one for what has no class of error. */
function typeOf(error: unknown): string {
  try {
    if (!types.isNativeError(error)) return '_OTHER';
    // A subclass that sets no name has its parent's.
    return String(error.name === 'Error' ? error.constructor.name || error.name : error.name);
  } catch {
    return '_OTHER';
  }
}

function linksTo(trace: string | null): Api.Link[] {
  const [, traceId, spanId, flags] = TRACEPARENT.exec(String(trace)) ?? [];
  if (!traceId || !spanId || !flags) return [];
  return [{ context: { traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true } }];
}
