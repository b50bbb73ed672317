import { SchedulerRegistry } from '@nestjs/schedule';
import { PitstopEvents } from '../../src/core/events.js';
import { Engine } from '../../src/engine/engine.js';
import { handleMessage } from '../../src/features/plain/message-handler.js';
import { PlainSource } from '../../src/features/plain/plain-source.js';
import { SourceWrapper } from '../../src/features/source-wrapper.js';
import { boot, deferred, handler, next } from '../support/app.js';

const engines = [];
afterEach(() => Promise.all(engines.splice(0).map((engine) => engine.stop())));

/** Delivers the messages of a stopped app with an engine whose pipelines have the given parts. */
async function withParts(handle, partsOf) {
  const { pitstop, runtime } = await boot({
    options: { type: 'memory', autoStart: false },
    providers: [handler('*', handle)],
  });
  const events = new PitstopEvents();
  const settings = { concurrency: 5, lockTime: 60_000, drainTime: 0, loopTime: undefined };
  const build = (topic) => ({
    ...{ topic: topic.name, route: topic.route, source: new PlainSource(), handler: handleMessage },
    ...{ guards: [], middleware: [], contextFields: [], outcomeRules: [], commitHooks: [] },
    ...partsOf(topic, pitstop),
  });
  const { requests, handlerRegistry } = runtime;
  const engine = new Engine(
    requests,
    events,
    handlerRegistry,
    new SchedulerRegistry(),
    settings,
    build,
  );
  engines.push(engine);
  engine.start();
  return { pitstop, events, appEvents: runtime.events };
}

it('a message passes through each part of its pipeline in order', async () => {
  const log = [];
  const released = deferred();
  class LoggingSource extends SourceWrapper {
    override accept(claimed, emit) {
      if (claimed.messages.length > 0) log.push('accept');
      return super.accept(claimed, emit);
    }
    override tryStart(job) {
      log.push('tryStart');
      return super.tryStart(job);
    }
    override released(_, written) {
      log.push(`released with ${written.kind}`);
      released.resolve();
    }
  }
  const note = (text) => {
    log.push(text);
    return undefined;
  };
  const { pitstop } = await withParts(
    (_, { tenant }) => note(`handler of tenant ${tenant}`),
    (topic, service) => {
      const stateOf = async ({ delivery }) => (await service.get(delivery.id))?.state ?? 'gone';
      return {
        source: new LoggingSource(new PlainSource(), topic),
        guards: [{ check: () => note('guard') }],
        middleware: [(_, proceed) => proceed({ tenant: 7 })],
        outcomeRules: [{ outcome: (_, outcome) => note('rule') ?? outcome }],
        commitHooks: [
          {
            before: async ([ending]) => note(`before, while ${await stateOf(ending)}`),
            after: async (ending) => note(`after, when ${await stateOf(ending)}`),
          },
        ],
      };
    },
  );
  await pitstop.store({}, {});
  await released.promise;
  expect(log).toEqual([
    ...['guard', 'accept', 'guard', 'tryStart', 'handler of tenant 7', 'rule'],
    ...['before, while running', 'after, when gone', 'released with ack'],
  ]);
});

it('an outcome is not written until its commit hook has succeeded', async () => {
  let isFailing = true;
  const before = () => (isFailing ? Promise.reject(new Error('No.')) : Promise.resolve());
  const { pitstop, events, appEvents } = await withParts(
    () => {},
    () => ({ commitHooks: [{ before }] }),
  );
  await Promise.all([next(appEvents, 'parked'), pitstop.store({ id: 'a' }, {})]);
  expect(await pitstop.get('a')).toMatchObject({ state: 'running' });
  isFailing = false;
  expect(await next(events, 'acked')).toMatchObject([{ id: 'a', attempt: 1 }]);
});

it('a source that is busy holds up only its own topic', async () => {
  const request = deferred();
  class SlowSource extends SourceWrapper {
    override async accept(claimed, emit) {
      await request.promise;
      await super.accept(claimed, emit);
    }
  }
  const { pitstop, events } = await withParts(
    () => {},
    (topic) => (topic.name === 'slow' ? { source: new SlowSource(new PlainSource(), topic) } : {}),
  );
  await pitstop.store({}, { id: 'slow', topic: 'slow' });
  const [acked] = await Promise.all([next(events, 'acked'), pitstop.store({}, { id: 'quick' })]);
  expect(acked).toMatchObject([{ id: 'quick' }]);
  request.resolve();
  expect(await next(events, 'acked')).toMatchObject([{ id: 'slow' }]);
});
