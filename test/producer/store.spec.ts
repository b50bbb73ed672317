import { jest } from '@jest/globals';
import { MemoryStorage, PitstopValidationError, StoreManyError } from '../../src/index.js';
import { at, bootFake, DAY, deferred, HOUR, times } from '../support/app.js';
import { backends } from '../support/backends.js';

describe('bad input', () => {
  const cycle: any = {};
  cycle.self = cycle;

  it.each<[any, any[], RegExp]>([
    [{}, [], /No date/],
    [{}, [undefined], /`at`.*undefined/],
    [{}, [null], /`at`.*null/],
    [{}, [at(0), at(DAY)], /no form of store/],
    [{}, [at(0), null, undefined], /every/],
    [{}, [{ at: undefined }], /`at`/],
    [{}, [{ in: '1200' }], /unit/],
    [{}, [{ at: 1800000000 }], /seconds/],
    [{}, [{ delay: 5000 }], /Unknown store option "delay". Did you mean `in`\?/],
    [{}, [{ timezone: 'UTC', cron: '* * * * *' }], /Did you mean `timeZone`/],
    [{}, [{ at: '2027-01-01T08:00:00' }], /timeZone/],
    [{}, [{ cron: '0 0 31 4 *' }], /never/],
    [{}, [{ ifExists: 'skip' }], /`ifExists` must be one of "replace", "keep"/],
    [{}, [{ retry: { attempts: 0 } }], /`retry.attempts`/],
    [{}, [{ retry: 3 }], /`retry` options must be an object/],
    [{}, [{ topic: undefined }], /`topic`/],
    [{}, [{ topic: '*' }], /`topic`/],
    [{}, [{ session: 'abc' }], /`session`/],
    [{}, [[at(0)]], /./],
    [{ id: { $ne: null } }, [{}], /id/],
    [{ id: 'pitstop:schedule:x' }, [{}], /pitstop:/],
    ['text', [{}], /object/],
    [{ text: 'x'.repeat(2 ** 21) }, [{}], /maxMessageSize/],
    [cycle, [{}], /self/],
  ])('is refused with its cause, and nothing is written (%#)', async (message, args, cause) => {
    const { pitstop } = await bootFake();
    const error = await (pitstop.store as any)(message, ...args).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(PitstopValidationError);
    expect(error).toMatchObject({ code: 'PITSTOP_INVALID', message: expect.stringMatching(cause) });
    expect((await pitstop.stats()).topics).toEqual([]);
  });

  it.each(['get', 'remove', 'runNow', 'pause'])(
    'such as an operator is refused by %s',
    async (call) => {
      const { pitstop } = await bootFake();
      await expect(pitstop[call]({ $ne: null })).rejects.toThrow(PitstopValidationError);
    },
  );

  it('in one entry stops the whole storeMany, naming the entry', async () => {
    const { pitstop } = await bootFake();
    await expect(pitstop.storeMany([{ message: {} }, { message: {}, in: '5' }])).rejects.toThrow(
      /^Entry 1 .*unit/,
    );
    await expect(pitstop.storeMany([{ text: 'hi' } as any])).rejects.toThrow(/^Entry 0 .*"text"/);
    expect((await pitstop.list()).items).toEqual([]);
  });
});

it("stores the message as it was at the call, and leaves the caller's object alone", async () => {
  const { pitstop } = await bootFake();
  const message = { tags: ['a'] };
  const storing = pitstop.store(message, at(HOUR));
  message.tags.push('b');
  const { id } = await storing;
  expect(message).toEqual({ tags: ['a', 'b'] });
  expect((await pitstop.get(id)).message).toEqual({ id, tags: ['a'] });
});

it('previews a schedule, and the remaining occurrences of a stored one', async () => {
  const { pitstop } = await bootFake();
  const monthly = { every: '1 month', start: '2027-01-31T09:00Z', limit: 3 };
  const dates = ['01-31', '02-28', '03-31'].map((day) => new Date(`2027-${day}T09:00Z`));
  expect(pitstop.preview(monthly, 5)).toEqual(dates);
  expect(pitstop.preview({ in: '1h' }, 5)).toEqual([at(HOUR)]);
  expect(() => pitstop.preview(monthly, 0)).toThrow(/`count`/);
  expect((await pitstop.list()).items).toEqual([]);

  const { id } = await pitstop.store({}, monthly);
  expect(pitstop.upcoming(await pitstop.get(id), 2)).toEqual(dates.slice(0, 2));
});

describe('batching', () => {
  it('joins concurrent stores into one write', async () => {
    const storage = new MemoryStorage();
    const put = jest.spyOn(storage, 'put');
    const { pitstop } = await bootFake({ storage });
    await Promise.all(times(50, () => pitstop.store({}, at(HOUR))));
    expect(put.mock.calls.map(([puts]) => puts.length)).toEqual([50]);
  });

  it('lets a single store overtake a storeMany and other writes that hang', async () => {
    const storage = new MemoryStorage();
    const put = storage.put.bind(storage);
    const unblocked = deferred();
    storage.put = async (puts, now) => {
      if (puts[0].record.topic === 'blocked') await unblocked.promise;
      return put(puts, now);
    };
    const { pitstop } = await bootFake({ storage });
    const blocked = [
      pitstop.storeMany(times(10_000, () => ({ message: {}, topic: 'blocked' }))),
      ...times(2000, () => pitstop.store({}, { topic: 'blocked' })),
    ];
    expect(await pitstop.store({ id: 'a' }, {})).toMatchObject({ id: 'a' });
    unblocked.resolve();
    await Promise.all(blocked);
  });
});

for (const backend of backends) {
  backend.describe(`storing on ${backend.name}`, () => {
    const start = async () => (await bootFake({ storage: (await backend.create())() })).pitstop;

    it('keeps the order of calls for one id', async () => {
      const pitstop = await start();
      const results = await Promise.all([
        pitstop.store({ id: 'a', v: 1 }, at(1)),
        pitstop.store({ id: 'b' }, at(1)),
        pitstop.remove('a'),
        pitstop.remove('b'),
        ...times(10, (v) => pitstop.store({ id: 'a', v }, at(v))),
      ]);
      expect(results.slice(2, 4)).toEqual([true, true]);
      expect((await pitstop.list()).items).toMatchObject([
        { message: { id: 'a', v: 9 }, dueAt: at(9) },
      ]);
    });

    it('gives each of the callers in a batch its own result or error', async () => {
      const pitstop = await start();
      await pitstop.storeMany([
        { message: { id: 'other' }, topic: 'x' },
        { message: { id: 'kept' }, at: at(5) },
      ]);
      const results = await Promise.allSettled(
        ['new', 'other', 'kept'].map((id) =>
          pitstop.store({ id }, { at: at(9), ifExists: 'keep' }),
        ),
      );
      expect(results).toMatchObject([
        { value: { id: 'new', dueAt: at(9), kept: false } },
        { reason: { code: 'PITSTOP_TOPIC_CONFLICT' } },
        { value: { id: 'kept', dueAt: at(5), kept: true } },
      ]);
    });

    it('returns the results of storeMany in order, and lists the writes that were refused', async () => {
      const pitstop = await start();
      const entries = times(2500, (n) => ({ message: { id: n % 2400, n }, at: at(n) }));
      expect((await pitstop.storeMany(entries)).map(({ dueAt }) => dueAt)).toEqual(times(2500, at));
      expect((await pitstop.get(0)).message.n).toBe(2400);
      expect(await pitstop.storeMany([])).toEqual([]);

      const error = await pitstop
        .storeMany([{ message: { id: 'new' } }, { message: { id: 7 }, topic: 'x' }])
        .catch((thrown) => thrown);
      expect(error).toBeInstanceOf(StoreManyError);
      expect(error).toMatchObject({
        message: expect.stringMatching(/1 of 2 .*\nEntry 1, id "7"/),
        failures: [{ index: 1, id: '7', error: { code: 'PITSTOP_TOPIC_CONFLICT' } }],
        results: [{ id: 'new' }, null],
      });
    });
  });
}
