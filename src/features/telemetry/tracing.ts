import { types } from 'node:util';
import type * as Api from '@opentelemetry/api';
import { toFailure } from '../../core/failure.js';
import type { Delivery } from '../../engine/delivery.js';
import { failureOf } from '../../engine/outcome.js';
import type { Middleware } from '../../engine/pipeline.js';
import { traceparentOf } from '../../storage/trace.js';

const TRACEPARENT = /^00-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})$/;

/** Returns the active span as a W3C `traceparent`, to be stored with a message. */
export function currentTrace(api: typeof Api): string | null {
  const span = api.trace.getSpanContext(api.context.active());
  if (!span || !api.isSpanContextValid(span)) return null;
  return `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, '0')}`;
}

/**
 * Returns middleware that starts a new trace for each delivery. The span of the `store` is a link
 * and not the parent, because the message may have been stored months ago.
 */
export function traceDeliveries(api: typeof Api): Middleware {
  const tracer = api.trace.getTracer('nestjs-pitstop');
  const startSpan = ({ id, record }: Delivery) =>
    tracer.startSpan(`process ${record.topic}`, {
      kind: api.SpanKind.CONSUMER,
      root: true,
      links: linksTo(traceparentOf(record)),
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
    const { message, stack } = toFailure(error, 0);
    const name = errorTypeOf(error);
    span.setAttribute('error.type', name);
    span.recordException({ name, message, stack });
    span.setStatus({ code: api.SpanStatusCode.ERROR, message });
  };

  return ({ job, over }, next) => {
    const spans = job.map(startSpan);
    // The spans end when the engine stops waiting, because a handler that has timed out may return
    // much later, or never.
    void over.then((outcomes) => {
      spans.forEach((span, index) => {
        const outcome = outcomes[index];
        const failure = outcome && failureOf(outcome);
        if (failure) noteError(span, failure.error);
        span.end();
      });
    });
    // A batch has one call of its handler, in which the span of its first message is active.
    return api.context.with(api.trace.setSpan(api.context.active(), spans[0]!), next);
  };
}

/**
 * Returns the value for `error.type`. OpenTelemetry's conventions ask for few distinct values, and
 * for `_OTHER` when the thrown value has no error class.
 */
function errorTypeOf(error: unknown): string {
  try {
    if (!types.isNativeError(error)) return '_OTHER';
    if (Reflect.get(error, 'code') === 'PITSTOP_TIMEOUT') return 'PITSTOP_TIMEOUT';
    // A subclass that sets no `name` inherits 'Error', so use the name of its class.
    return String(error.name === 'Error' ? error.constructor.name || error.name : error.name);
  } catch {
    return '_OTHER';
  }
}

function linksTo(traceparent: string): Api.Link[] {
  const [, traceId, spanId, flags] = TRACEPARENT.exec(traceparent) ?? [];
  if (!traceId || !spanId || !flags) return [];
  return [{ context: { traceId, spanId, traceFlags: parseInt(flags, 16), isRemote: true } }];
}
