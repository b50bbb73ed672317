import { Inject, Injectable, Module } from '@nestjs/common';
import { getConnectionToken, MongooseModule } from '@nestjs/mongoose';
import { Test } from '@nestjs/testing';
import { OnDeferredMessage, PitstopModule, PitstopService, SnoozeError } from '../../src/index.js';
import { MemoryStorage } from '../../src/storage/memory/memory.storage.js';
import { PitstopTester } from '../../src/testing/index.js';
import { bootFake, handler, next, outcomes } from '../support/app.js';
import { describeMongo, mongoUri, startMongo } from '../support/mongo.js';

@Injectable()
class Trials {
  constructor(@Inject(PitstopService) private readonly pitstop: PitstopService) {}

  @OnDeferredMessage('trial.ending', { transactional: true })
  async warn({ user }, { session }) {
    await this.pitstop.store(
      { user },
      { topic: 'trial.ended', in: '3 days', session: session ?? {} },
    );
  }

  @OnDeferredMessage('trial.ended')
  end(_, { attempt }) {
    if (attempt === 1) throw new Error('billing is down');
  }

  @OnDeferredMessage('report', { cron: '0 9 * * *', timeZone: 'Europe/Paris' })
  report() {}
}

// With no Mongoose connection to borrow, this would not boot without the tester.
@Module({ imports: [PitstopModule.forRoot()], providers: [Trials] })
class AppModule {}

let tester, app;
beforeEach(async () => {
  tester = new PitstopTester({ now: '2027-01-01T00:00:00Z' });
  app = await tester.install(Test.createTestingModule({ imports: [AppModule] })).compile();
});
afterEach(() => app.close());

it('runs what falls due in order, with retries and what handlers store', async () => {
  app.useLogger(false);
  await app.init();
  await app.get(PitstopService).store({ user: 7 }, { topic: 'trial.ending', in: '27 days' });
  const happened = await tester.advance('31 days');

  expect(happened.map(({ at }) => +at)).toEqual(happened.map(({ at }) => +at).sort());
  expect(happened.filter(({ topic }) => topic !== 'report')).toMatchObject([
    { topic: 'trial.ending', outcome: 'acked', at: new Date('2027-01-28T00:00Z') },
    {
      topic: 'trial.ended',
      outcome: 'nacked',
      message: { user: 7 },
      error: { message: 'billing is down' },
    },
    { topic: 'trial.ended', outcome: 'acked', attempt: 2 },
  ]);
  expect(tester.now).toEqual(new Date('2027-02-01T00:00Z'));
});

it('runs a year of a daily schedule', async () => {
  await app.init();
  const happened = await tester.advanceTo('2028-01-01T00:00Z');
  expect(happened).toHaveLength(365);
  expect(new Set(happened.map(({ at }) => at.getUTCHours()))).toEqual(new Set([8, 7]));
  await expect(tester.advanceTo('2027-06-01T00:00Z')).rejects.toThrow(/cannot go back/);
});

describe('a message that is delivered again before the write of its outcome is confirmed', () => {
  async function start(handle) {
    const storage = new MemoryStorage();
    const booted = await bootFake({ storage, providers: [handler('default', handle)] });
    const settle = storage.settle.bind(storage);
    storage.settle = async (settlements) => {
      storage.settle = settle;
      const [held, ended] = [await settle(settlements), next(booted.events, 'acked')];
      booted.runtime.engine.wake({});
      await ended;
      return held;
    };
    return booted;
  }

  it('is listed after its earlier occurrence, which expired', async () => {
    const { pitstop, tester } = await start(() => {});
    await pitstop.store({ n: 1 }, { every: '1h', expiresAfter: '10m' });
    tester.skip('125m');
    expect(await tester.advance(0)).toMatchObject([
      { outcome: 'expired', message: { n: 1 } },
      { outcome: 'acked', message: { n: 1 } },
    ]);
  });

  it('is listed after its snooze, which had the same attempt number', async () => {
    const snoozes = [new SnoozeError(0)];
    const { pitstop, tester } = await start(() => snoozes.length && Promise.reject(snoozes.pop()));
    await pitstop.store({}, {});
    expect(outcomes(await tester.advance(0))).toEqual(['snoozed', 'acked']);
  });
});

it('throws when the app has not booted', async () => {
  await expect(tester.advance('1h')).rejects.toThrow(/init\(\)/);
});

describeMongo('an app that imports MongooseModule', () => {
  const start = (uri) =>
    bootFake({ imports: [MongooseModule.forRoot(uri)], providers: [handler('default', () => {})] });

  it('boots with no server, and a query of its own fails at once', async () => {
    const server = await startMongo();
    await server.dispose();
    const { app, pitstop, tester, logs } = await start(`${server.uri}app`);
    await pitstop.store({}, { in: '14 days' });
    expect(outcomes(await tester.advance('14 days'))).toEqual(['acked']);
    const users = app.get(getConnectionToken()).collection('users');
    await expect(async () => users.findOne()).rejects.toThrow(/connect/);
    expect(logs).toEqual([expect.stringContaining('No MongoDB server answers')]);
  });

  it('keeps its connection to a server that is there', async () => {
    const { app } = await start(mongoUri());
    expect(await app.get(getConnectionToken()).collection('users').findOne()).toBeNull();
  });
});

it('logs messages that are left on a topic with no handler, and suggests the nearest topic', async () => {
  const providers = ['trial', 'invoice'].map((topic) => handler(topic, () => {}));
  const { pitstop, close, logs } = await bootFake({ providers });
  for (const topic of ['trails', 'trial', 'removed'])
    await pitstop.store({ id: topic }, { topic, in: '1h' });
  await pitstop.remove('removed');
  await close();
  expect(logs).toEqual([
    'error: The test ended with 1 message on topic "trails", which has no handler. ' +
      'The nearest topic that has one is "trial".',
  ]);
});
