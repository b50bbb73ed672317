import { at, handler, HELD, HOUR, MINUTE, offsets } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, crash, gates, idsOf } from '../support.js';

const [A, DECLARED] = [{ id: 'a' }, { id: 'pitstop:schedule:default' }];

for (const backend of backends) {
  backend.describe(`pausing one message, on ${backend.name}`, () => {
    const start = (handle: any = () => {}, options = {}) =>
      bootFleet(backend, () => [handler('default', handle, options)]);

    it.each([{}, { priority: 'high' }, { key: 'k' }, { expiresAfter: '1 day' }])(
      'stops only that message, survives a replace and runNow, and counts as neither overdue nor dead: %j',
      async (more) => {
        const { store, pitstop, pass, storage } = await start();
        await store([{ id: 'a', ...more }, 'b'], { in: '1m' });
        const { format } = await storage.get('a');
        expect([
          await pitstop.pause(A),
          await pitstop.pause(A),
          await pitstop.pause({ id: 'c' }),
        ]).toEqual([true, true, false]);
        await store([{ id: 'a', message: { n: 2 }, in: '2m', ...more }]);
        await pitstop.runNow('a');
        expect(idsOf(await pass('1h'))).toEqual(['b']);
        expect(await pitstop.get('a')).toMatchObject({
          state: 'scheduled',
          paused: true,
          nextAttemptAt: null,
          blockedBy: { reason: 'pause' },
        });
        expect((await pitstop.stats()).topics).toMatchObject([
          { scheduled: 1, overdue: 0, dead: 0 },
        ]);
        await pitstop.stop();
        await pitstop.resume(A);
        expect(await storage.get('a')).toMatchObject({ format });
        await pitstop.start();
        expect(await pass()).toMatchObject([{ message: { n: 2 }, attempt: 1 }]);
      },
    );

    it('and resuming it makes neither the message nor its retry run early', async () => {
      const { store, pitstop, pass } = await start(() => Promise.reject(new Error('no')));
      await store(['a'], { in: '1h', retry: { delays: ['1h'] } });
      for (const hours of [1, 2]) {
        await pitstop.pause(A);
        await pitstop.resume(A);
        expect(offsets(await pass('1h'))).toEqual([hours * HOUR]);
      }
    });

    it.each([{}, { key: 'k' }])('lets a run finish, and stops its retry: %j', async (more) => {
      const { handle, end, started, context } = gates();
      const { store, pitstop, pass } = await start(handle);
      await store(['a'], more);
      await pass();
      for (const call of ['pause', 'resume', 'pause']) await pitstop[call](A);
      expect([context('a').signal.aborted, (await pitstop.get('a')).state]).toEqual([
        false,
        'running',
      ]);
      end('a', new Error('no'));
      expect(await pass('1h')).toMatchObject([{ outcome: 'nacked' }]);
      await pitstop.resume(A);
      await pass();
      expect([started.length, context('a').attempt]).toEqual([2, 2]);
    });

    it('is resumed if it was replaced as it ran, though its process then crashes', async () => {
      const app = await start(gates().handle, { lockTime: '1m' });
      await app.store(['a']);
      await app.pass();
      await app.pitstop.pause(A);
      await app.store(['a']);
      await app.pitstop.resume(A);
      crash(app);

      const calls = gates();
      await app.join([handler('default', calls.handle)]);
      await app.tester.advance('2m', HELD);
      expect(calls.started).toEqual(['a']);
    });

    it('does not lose a resume that comes while a claim is putting the message off', async () => {
      const { handle, end, started } = gates();
      const { store, pitstop, pass, storage } = await start(handle);
      await store(['a']);
      await pass();
      await pitstop.pause(A);
      end('a', new Error('no'));
      await pass();
      const settle = storage.settle.bind(storage);
      storage.settle = async (...args) => {
        storage.settle = settle;
        await pitstop.resume(A);
        return settle(...args);
      };
      await pass('1m');
      expect(started).toHaveLength(2);
    });

    it('blocks the later messages of its key', async () => {
      const { store, pitstop, pass } = await start();
      await store(['a', 'b'], { key: 'k', in: '1m' });
      await pitstop.pause(A);
      expect(await pass('1h')).toEqual([]);
      await pitstop.resume(A);
      expect(idsOf(await pass())).toEqual(['a', 'b']);
    });

    it.each([
      ['once', [60, 240]],
      ['all', [60, 120, 180, 240]],
      ['skip', [240]],
    ])(
      'survives a repeated store and an edit of a schedule, which follows missed: %s on resume',
      async (missed, minutes) => {
        const { store, pitstop, pass } = await start();
        await store(['a'], { every: '1h', missed });
        await pitstop.pause(A);
        await store(['a'], { every: '1h', missed });
        await store(['a'], { every: '1h', missed, end: '2030-01-01T00:00Z' });
        expect(await pass('210m')).toEqual([]);
        await pitstop.resume(A);
        expect(offsets(await pass('30m'), 'dueAt')).toEqual(minutes.map((n) => n * MINUTE));
      },
    );

    it('keeps a declared schedule paused through boots and edits, in the format of 0.1.0', async () => {
      const { pitstop, pass, join, storage } = await start(() => {}, { every: '1h' });
      await pitstop.pause(DECLARED);
      for (const timing of [{ every: '1h' }, { cron: '0 0 L-1 * *' }, { cron: '0 * * * *' }]) {
        await join([handler('default', () => {}, timing)], { autoStart: false });
      }
      expect(await pass('62m')).toEqual([]);
      expect(await storage.get(DECLARED.id)).toMatchObject({ format: 1, attempts: 0 });
      expect((await pitstop.stats()).topics).toMatchObject([{ scheduled: 1, overdue: 0 }]);
      await pitstop.resume(DECLARED);
      expect(await pass()).toMatchObject([{ dueAt: at(HOUR) }]);
    });
  });
}
