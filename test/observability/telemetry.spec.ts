import { context, metrics, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base';
import { at, bootFake, handler, HELD, holding, HOUR } from '../support/app.js';

class Reader extends MetricReader {
  async onShutdown() {}
  async onForceFlush() {}
}

let spans, reader;
beforeEach(() => {
  [spans, reader] = [new InMemorySpanExporter(), new Reader()];
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  trace.setGlobalTracerProvider(
    new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(spans)] }),
  );
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
});
afterEach(() => [context, trace, metrics].forEach((api) => api.disable()));

const flaky = handler('email', (_, { attempt }) => {
  trace.getTracer('app').startSpan('smtp').end();
  if (attempt === 1) throw new Error('boom');
});

async function points(name) {
  const [scope] = (await reader.collect()).resourceMetrics.scopeMetrics;
  const metric = scope.metrics.find(({ descriptor }) => descriptor.name === name);
  return Object.fromEntries(
    metric.dataPoints.map(({ attributes, value }) => [Object.values(attributes).join(), value]),
  );
}

it('links the span of each delivery to the request that stored the message', async () => {
  const { pitstop, tester } = await bootFake({ options: { telemetry: true }, providers: [flaky] });
  const request = await trace.getTracer('app').startActiveSpan('POST /signup', async (span) => {
    await pitstop.store({ id: 'a' }, { topic: 'email', in: '1h', headers: { tenant: 'a' } });
    return span.spanContext();
  });
  await tester.advance('2h');

  const [smtp, failed, , succeeded] = spans.getFinishedSpans();
  for (const span of [failed, succeeded]) {
    expect(span).toMatchObject({
      name: 'process email',
      kind: SpanKind.CONSUMER,
      attributes: { 'messaging.message.id': 'a', 'messaging.operation.name': 'process' },
    });
    expect(span.links).toMatchObject([
      { context: { traceId: request.traceId, spanId: request.spanId } },
    ]);
  }
  expect([failed.status, succeeded.status]).toEqual([
    { code: SpanStatusCode.ERROR, message: 'boom' },
    { code: SpanStatusCode.UNSET },
  ]);
  expect([failed, succeeded].map(({ attributes }) => attributes['error.type'])).toEqual([
    'Error',
    undefined,
  ]);
  expect(smtp.parentSpanContext.spanId).toBe(failed.spanContext().spanId);
});

it.each([
  [new TypeError('x'), 'TypeError'],
  [new (class Declined extends Error {})(), 'Declined'],
  ['text', '_OTHER'],
])('gives the span the type of its error: %s', async (thrown, type) => {
  const providers = [handler('default', () => Promise.reject(thrown))];
  const { pitstop, tester } = await bootFake({ options: { telemetry: true }, providers });
  await pitstop.store({}, {});
  await tester.advance(1);
  expect(spans.getFinishedSpans()[0].attributes['error.type']).toBe(type);
});

it('measures lateness, duration, outcomes and the backlog', async () => {
  const { pitstop, tester } = await bootFake({ options: { telemetry: true }, providers: [flaky] });
  await pitstop.store({}, { topic: 'email', at: at(-2000) });
  await pitstop.store({}, { topic: 'email', at: at(HOUR) });
  await tester.advance('1m');

  expect(await points('pitstop.delivery.lateness')).toMatchObject({ email: { count: 1, sum: 2 } });
  expect(await points('pitstop.delivery.duration')).toMatchObject({ 'email,acked': { count: 1 } });
  expect(await points('pitstop.delivery.outcomes')).toEqual({
    'email,acked': 1,
    'email,nacked': 1,
  });
  expect(await points('pitstop.backlog')).toMatchObject({
    'email,scheduled': 1,
    'email,ready': 0,
    'email,dead': 0,
  });
  await tester.advance('2h');
  expect(await points('pitstop.backlog')).toMatchObject({ 'email,scheduled': 0 });
});

it('records no telemetry unless it is enabled', async () => {
  const { pitstop, tester } = await bootFake({ providers: [flaky] });
  await pitstop.store({}, { topic: 'email' });
  await tester.advance('1m');
  expect(spans.getFinishedSpans().map(({ name }) => name)).toEqual(['smtp', 'smtp']);
  expect((await reader.collect()).resourceMetrics.scopeMetrics).toEqual([]);
});

it('ends the span of a handler at its timeout, with an error, and only once', async () => {
  const held = holding();
  const providers = [handler('default', held.handle, { timeout: '5s', retry: { attempts: 1 } })];
  const { pitstop, tester } = await bootFake({ options: { telemetry: true }, providers });
  await pitstop.store({}, {});
  await tester.advance('4s', HELD);
  expect(spans.getFinishedSpans()).toEqual([]);

  await tester.advance('1s', HELD);
  const timedOut = {
    status: { code: SpanStatusCode.ERROR },
    attributes: { 'error.type': 'PITSTOP_TIMEOUT' },
  };
  expect(spans.getFinishedSpans()).toMatchObject([timedOut]);
  held.calls[0].finish();
  await tester.advance(0);
  expect(spans.getFinishedSpans()).toMatchObject([timedOut]);
});
