import { HealthCheckService, TerminusModule } from '@nestjs/terminus';
import { MemoryStorage, PitstopHealthIndicator } from '../../src/index.js';
import { at, boot, bootFake, deferred, handler, HELD, holding } from '../support/app.js';
import { describeMongo, startMongo } from '../support/mongo.js';

const imports = [TerminusModule.forRoot({ logger: false })];

function check(app, options = undefined) {
  const indicator = app.get(PitstopHealthIndicator);
  return app
    .get(HealthCheckService)
    .check([() => indicator.check('pitstop', options)])
    .catch((error) => error.getResponse());
}

it('health is up while the app delivers, and while it only stores', async () => {
  const { app, pitstop } = await bootFake({ imports });
  expect(await check(app)).toMatchObject({
    status: 'ok',
    info: { pitstop: { status: 'up', loop: 'running' } },
  });
  await pitstop.stop();
  expect(await check(app)).toMatchObject({ status: 'ok', info: { pitstop: { loop: 'stopped' } } });
});

it('health is down when the leasing loop has stalled', async () => {
  const storage = new MemoryStorage();
  const [asked, answer] = [deferred(), deferred()];
  storage.claim = () => (asked.resolve(), answer.promise);
  const { app, pitstop, tester } = await bootFake({
    imports,
    storage,
    providers: [handler('default', () => {})],
  });
  await pitstop.store({}, {});
  await asked.promise;
  tester.skip('2m');
  expect(await check(app)).toMatchObject({
    status: 'error',
    error: { pitstop: { status: 'down', loop: 'stalled' } },
  });
  answer.resolve([]);
});

it('health warns, once, of overdue messages that no process is delivering', async () => {
  const held = holding();
  const { tester } = await bootFake({
    options: { concurrency: 1 },
    providers: [handler('busy', held.handle)],
  });
  const { app, pitstop, logs } = await boot({ tester, imports });
  await pitstop.pause('paused');
  await pitstop.storeMany(
    ['emial', 'busy', 'busy', 'paused'].map((topic) => ({
      message: {},
      topic,
      at: at(-3_600_000),
    })),
  );
  await tester.advance(0, HELD);

  for (let round = 0; round < 2; round++) {
    expect((await check(app)).info.pitstop).toEqual({
      status: 'up',
      loop: 'running',
      unattended: ['emial'],
    });
  }
  expect(logs).toEqual([expect.stringMatching(/^warn: Topic "emial" has had overdue messages/)]);
});

describeMongo('on MongoDB', () => {
  it('health is down while the storage is unreachable', async () => {
    const server = await startMongo();
    try {
      const { app, close } = await boot({
        imports,
        options: { uri: server.uri, autoStart: false },
      });
      await server.stop();
      expect(await check(app, { timeout: 100 })).toMatchObject({
        status: 'error',
        error: { pitstop: { message: expect.any(String) } },
      });
      await server.restart();
      expect(await check(app, { timeout: '1m' })).toMatchObject({ status: 'ok' });
      await close();
    } finally {
      await server.dispose();
    }
  });
});
