import { setImmediate } from 'node:timers/promises';
import { Inject, Injectable, Logger, Scope, UseGuards } from '@nestjs/common';
import { OnDeferredMessage, PitstopModule } from '../../../src/index.js';
import { bootFake, times } from '../../support/app.js';
import '../../support/nest-for-require.js';

const { CLS_ID, ClsModule, ClsService } = await import('nestjs-cls');

const COUNT = 1_000;

it('with 1,000 deliveries at once, all that runs for each sees its own tenant', async () => {
  const seen = new Map<string, Set<string>>();
  const strangers = [];
  const note = (place, id) => {
    seen.set(place, (seen.get(place) ?? new Set()).add(id));
    const found = `${cls.get('tenant')} ${cls.getId()}`;
    if (found !== `tenant-${id % 7} request-${id}`) strangers.push({ place, id, found });
  };
  let running = 0;
  let allAreRunning;
  const together = new Promise((resolve) => (allAreRunning = resolve));

  @Injectable()
  class Guard {
    canActivate(host) {
      note('guard', host.getArgs()[1].id);
      return true;
    }
  }

  @Injectable({ scope: Scope.REQUEST })
  class Orders {
    constructor(@Inject('REQUEST') { context }) {
      note('provider', context.id);
    }

    @UseGuards(Guard)
    @OnDeferredMessage('order', { steps: true })
    async handle(_, { id, step, sleep }) {
      if (++running === COUNT) allAreRunning();
      await together;
      await step('first', async ({ attempt }) => {
        await setImmediate();
        note(`attempt ${attempt}`, id);
        if (attempt === 1) throw new Error('No luck');
      });
      await sleep('a while', '1h');
      note('after the sleep', id);
    }
  }

  const root = PitstopModule.forRootAsync({
    inject: [ClsService],
    useFactory: (cls) => ({
      concurrency: COUNT,
      drainTime: 0,
      retry: { delays: ['1s'] },
      context: {
        capture: () => ({ tenant: cls.get('tenant'), requestId: cls.getId() }),
        restore: (headers, next) => cls.runWith({ ...headers, [CLS_ID]: headers.requestId }, next),
      },
    }),
  });
  const { app, pitstop, tester, events } = await bootFake({
    imports: [ClsModule.forRoot({ global: true }), root],
    providers: [Orders],
    options: null,
  });
  const cls = app.get(ClsService);
  const warn = (line) => note("Pitstop's log line", /Message "(\d+)"/.exec(line)[1]);
  Logger.overrideLogger({ log() {}, error() {}, warn });
  events.on('acked', ({ id }) => note('listener', id));

  await Promise.all(
    times(COUNT, (id) =>
      cls.runWith({ tenant: `tenant-${id % 7}`, [CLS_ID]: `request-${id}` }, () =>
        pitstop.store({}, { topic: 'order', id, in: '1s' }),
      ),
    ),
  );
  await tester.advance('2h');

  expect(strangers).toEqual([]);
  expect(Object.fromEntries([...seen].map(([place, ids]) => [place, ids.size]))).toEqual({
    provider: COUNT,
    guard: COUNT,
    'attempt 1': COUNT,
    "Pitstop's log line": COUNT,
    'attempt 2': COUNT,
    'after the sleep': COUNT,
    listener: COUNT,
  });
});
