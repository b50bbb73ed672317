import { jest } from '@jest/globals';
import { MongoStorage } from '../../../src/index.js';
import { bootFake, closeApps, handler, HELD, holding, next, outcomes } from '../../support/app.js';
import { describeMongo, startMongo } from '../../support/mongo.js';
import { bootOnMongo, failCommand } from './support.js';

describeMongo('when the database fails', () => {
  let server;
  let databases = 0;
  const uri = () => `mongodb://${server.host}:${server.port}/outage${databases++}`;
  beforeAll(async () => (server = await startMongo({ replicaSet: true })));
  afterAll(() => server.dispose());

  it('store rejects, an ack waits without a second run, and delivery resumes', async () => {
    const held = holding();
    const { pitstop, events } = await bootOnMongo({
      uri: uri(),
      mongoose: { serverSelectionTimeoutMS: 500, heartbeatFrequencyMS: 500 },
      providers: [handler('default', held.handle), handler('later', () => {})],
    });
    await pitstop.store({ id: 'running' }, {});
    const { finish } = await held.call(0);
    const acked = next(events, 'acked', 2);
    await pitstop.store({ id: 'later' }, { topic: 'later', in: '1s' });

    await server.stop();
    const failed = next(events, 'storageError', 3);
    finish();
    await expect(pitstop.store({}, {})).rejects.toMatchObject({
      code: 'PITSTOP_STORAGE',
      cause: expect.anything(),
    });
    await failed;
    await server.restart();

    expect((await acked).map(({ id }) => id).sort()).toEqual(['later', 'running']);
    expect(held.calls).toHaveLength(1);
    await closeApps();
  });

  it.each([
    ['an ack', 'acked', 'finish', 'abortTransaction'],
    ['a nack', 'nacked', 'fail', 'abortTransaction'],
    ['an ack of a removed message', 'leaseLost', 'finish', 'commitTransaction'],
  ])(
    '%s that waits for a lock, and then for a majority until its time is up, is reported as %s',
    async (_, expected, endHandler, endTransaction) => {
      const held = holding();
      const { pitstop, events, connection, runtime } = await bootOnMongo({
        uri: uri(),
        providers: [handler('default', held.handle)],
      });
      await pitstop.store({ id: 'a' }, {});
      const call = await held.call(0);
      const session = await connection.startSession();
      session.startTransaction();
      await connection.db.collection('pitstop').deleteOne({ _id: 'a' }, { session });

      // The first two tries meet the lock. The third meets none, but is not confirmed in time.
      const { storage } = runtime.requests;
      const settle = storage.settle.bind(storage);
      let tries = 0;
      storage.settle = async (...args) => {
        if (++tries === 3) {
          await session[endTransaction]();
          await failCommand(
            connection,
            { times: 1 },
            {
              failCommands: ['delete', 'update'],
              writeConcernError: { code: 50, errmsg: 'operation exceeded time limit' },
            },
          );
        }
        return settle(...args);
      };
      const reported = ['acked', 'nacked', 'leaseLost'].map((name) =>
        next(events, name).then(() => name),
      );
      call[endHandler]();
      expect(await Promise.race(reported)).toBe(expected);
      expect(tries).toBeGreaterThan(3);
      await session.endSession();
    },
  );

  describe('on a fake clock', () => {
    let admin;
    beforeEach(async () => (admin = (await bootOnMongo({ uri: uri() })).connection));
    const refuse = (mode, failCommands, data: object = { errorCode: 8 }) =>
      failCommand(admin, mode, { failCommands, ...data });
    const start = (handle, options = {}) =>
      bootFake({
        storage: new MongoStorage({ uri: uri() }),
        options,
        providers: [handler('default', handle)],
      });

    it('the leasing loop backs off during an outage of 60 s, and does not flood the log', async () => {
      const { pitstop, tester, events, logs } = await start(() => {});
      const errors = jest.fn();
      events.on('storageError', errors);
      await pitstop.store({}, { in: '1s' });
      await tester.advance(0);
      await refuse('alwaysOn', ['aggregate']);
      expect(await tester.advance('60s')).toEqual([]);
      await failCommand(admin, 'off');

      const recovered = next(events, 'storageRecovered');
      expect(outcomes(await tester.advance('2s'))).toEqual(['acked']);
      expect((await recovered)[0].outage).toBeGreaterThanOrEqual(59_000);
      expect(errors.mock.calls.length).toBeLessThan(60);
      expect(logs.length).toBeLessThanOrEqual(3);
    });

    it('a claim that was applied but not confirmed is given back, and uses no attempt', async () => {
      const { pitstop, tester, events } = await start(() => {});
      await pitstop.store({}, { in: '1s' });
      const failed = next(events, 'storageError');
      await refuse({ times: 1 }, ['update'], {
        writeConcernError: { code: 64, errmsg: 'no majority' },
      });
      expect(await tester.advance('2s')).toMatchObject([{ attempt: 1, outcome: 'acked' }]);
      expect((await failed)[0].error.message).toContain('no majority');
    });

    it('a store that is not confirmed by a majority rejects', async () => {
      const { pitstop } = await start(() => {}, { autoStart: false });
      await refuse({ times: 1 }, ['insert'], {
        writeConcernError: { code: 64, errmsg: 'no majority' },
      });
      await expect(pitstop.store({}, {})).rejects.toThrow(/no majority/);
    });

    it.each([
      ['generated', () => ({})],
      ['known', (id) => ({ id })],
    ])(
      'stores of %s ids whose outcome is unknown reject, and are not sent again',
      async (_, message) => {
        const { pitstop } = await start(() => {}, { autoStart: false });
        await refuse({ times: 1 }, ['insert'], {
          writeConcernError: { code: 64, errmsg: 'no majority' },
        });
        const stores = await Promise.allSettled(
          [1, 2, 3].map((id) => pitstop.store(message(id), {})),
        );
        expect(stores.map(({ status }) => status)).toEqual(['rejected', 'rejected', 'rejected']);
        expect(await pitstop.store({ id: 'next' }, {})).toMatchObject({ id: 'next' });
      },
    );

    it('a handler whose lease cannot be renewed is aborted, and its return acks nothing', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle, { lockTime: '3s', concurrency: 1 });
      await pitstop.store({ id: 'a' }, {});
      const { context, finish } = await held.call(0);
      await refuse('alwaysOn', ['update']);
      expect(await tester.advance('2.9s', HELD)).toEqual([]);
      expect(outcomes(await tester.advance('100ms', HELD))).toEqual(['leaseLost']);
      await failCommand(admin, 'off');
      expect(context.signal.aborted).toBe(true);
      finish();
      expect((await held.call(1)).context.attempt).toBe(2);
    });

    it('a finished message is not claimed again when its lease ends before its ack is written', async () => {
      const held = holding();
      const { pitstop, tester, events } = await start(held.handle, { lockTime: '3s' });
      await pitstop.store({ id: 'a' }, {});
      const { finish } = await held.call(0);
      await refuse('alwaysOn', ['delete', 'update']);
      const failed = next(events, 'storageError');
      finish();
      await failed;
      await tester.advance('5s');
      await refuse('alwaysOn', ['delete']);
      await tester.advance('5s', HELD);
      const acked = next(events, 'acked');
      await failCommand(admin, 'off');
      await acked;
      expect(held.calls).toHaveLength(1);
    });
  });
});
