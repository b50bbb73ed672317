import { UnrecoverableError } from '../../src/index.js';
import {
  at,
  bootFake,
  handler,
  HELD,
  holding,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  times,
} from '../support/app.js';
import { backends } from '../support/backends.js';

const die = () => Promise.reject(new UnrecoverableError());

for (const backend of backends) {
  backend.describe(`operations on ${backend.name}`, () => {
    let client, held;
    beforeEach(async () => ([client, held] = [await backend.create(), holding()]));
    const start = () =>
      bootFake({
        storage: client(),
        providers: [
          handler('default', () => {}),
          handler('dying', die),
          handler('slow', held.handle),
          handler('failing', () => Promise.reject('no')),
        ],
      });

    it('list in pages, and count by topic and state', async () => {
      const { pitstop, tester } = await start();
      await pitstop.storeMany([
        ...times(5, (n) => ({ message: { id: `w${n}` }, at: at(HOUR - n) })),
        { message: { id: 'd' }, topic: 'dying' },
        { message: { id: 'r' }, topic: 'slow' },
        { message: { id: 'o' }, topic: 'nobody', at: at(-MINUTE) },
      ]);
      await tester.advance('1s', HELD);

      const pages = [];
      let cursor = null;
      do {
        const page = await pitstop.list({ limit: 4, cursor });
        pages.push(page.items.map(({ id }) => id).join(' '));
        cursor = page.cursor;
      } while (cursor);
      expect(pages).toEqual(['w4 w3 w2 w1', 'w0 d o r']);

      const none = {
        scheduled: 0,
        overdue: 0,
        ready: 0,
        running: 0,
        dead: 0,
        oldestOverdueAt: null,
        paused: false,
      };
      expect((await pitstop.stats()).topics).toMatchObject([
        { ...none, topic: 'default', scheduled: 5 },
        { ...none, topic: 'dying', dead: 1 },
        {
          ...none,
          topic: 'nobody',
          scheduled: 1,
          overdue: 1,
          ready: 1,
          oldestOverdueAt: at(-MINUTE),
        },
        { ...none, topic: 'slow', running: 1 },
      ]);
      expect(await pitstop.forecast({ step: '30m', steps: 2 })).toEqual([
        { from: at(1000), count: 0 },
        { from: at(30 * MINUTE + 1000), count: 5 },
      ]);
    });

    it('run a message now, and give a schedule one more run on top of its own', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'once' }, at(HOUR));
      await pitstop.store({ id: 'hourly' }, { every: '1h' });
      await pitstop.store({ id: 'running' }, { topic: 'slow' });
      await held.call(0);
      const results = await Promise.all(
        ['once', 'hourly', 'running', 'unknown'].map((id) => pitstop.runNow(id)),
      );
      expect(results).toEqual([true, true, false, false]);
      held.calls[0].finish();
      expect(offsets(await tester.advance('2h'))).toEqual([0, 0, 0, HOUR, 2 * HOUR]);
    });

    it('run a retry now with the same deliveryKey, and reschedule a dead message', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store(
        { id: 'f' },
        { topic: 'failing', retry: { attempts: 2, delay: '1 day' } },
      );
      const [first] = await tester.advance('1m');
      await pitstop.runNow('f');
      expect(await tester.advance(0)).toMatchObject([
        { attempt: 2, deliveryKey: first.deliveryKey, outcome: 'dead' },
      ]);
      await pitstop.reschedule('f', at(HOUR));
      expect(await tester.advance('2h')).toMatchObject([
        { attempt: 1, at: at(HOUR), dueAt: at(HOUR) },
      ]);
    });

    it('retry and remove only the messages that match the filter', async () => {
      const { pitstop, tester } = await start();
      await pitstop.storeMany(
        ['a.1', 'a.2', 'ab', 'c'].map((id) => ({ message: { id }, topic: 'dying' })),
      );
      await pitstop.store({ id: 'a.3' }, at(HOUR));
      await tester.advance(0);

      expect(await pitstop.retryDead({ id: 'a.3' })).toBe(0);
      expect(await pitstop.retryDead({ id: 'c' })).toBe(1);
      expect(await pitstop.retryDead({ idPrefix: 'a.' })).toBe(2);
      expect(outcomes(await tester.advance(0))).toEqual(['dead', 'dead', 'dead']);
      expect(await pitstop.removeMany({ idPrefix: 'a.', state: 'dead' })).toBe(2);
      expect((await pitstop.list()).items.map(({ id }) => id)).toEqual(['a.3', 'ab', 'c']);
    });

    it('pause a topic for every process and across a restart', async () => {
      const first = await start();
      await first.pitstop.pause('default');
      await first.close();

      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, {});
      await pitstop.store({ id: 'b' }, { topic: 'dying' });
      expect(await tester.advance('1h')).toMatchObject([{ id: 'b' }]);
      expect((await pitstop.stats()).topics[0]).toMatchObject({ paused: true, overdue: 1 });
      await pitstop.resume('default');
      expect(await tester.advance(0)).toMatchObject([{ id: 'a', attempt: 1 }]);
    });
  });
}

it.each<[string, any, RegExp]>([
  ['removeMany', {}, /needs a `topic`/],
  ['removeMany', undefined, /must be an object/],
  ['removeMany', { topic: undefined, state: 'dead' }, /`topic` is undefined/],
  ['removeMany', { idPrefix: '' }, /every message/],
  ['removeMany', { topic: { $ne: 'x' } }, /`topic`/],
  ['retryDead', { state: 'running' }, /`state`/],
  ['list', { state: 'failed' }, /`state` must be one of/],
  ['list', { limit: 0 }, /`limit`/],
  ['list', { cursor: 'abc' }, /`cursor`/],
  ['list', { cursor: Buffer.from('[{"$ne":1},1,"a"]').toString('base64url') }, /`cursor`/],
])('%s refuses %j', async (call, argument, cause) => {
  const { pitstop } = await bootFake();
  await expect(pitstop[call](argument)).rejects.toThrow(cause);
});
