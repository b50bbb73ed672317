import { SnoozeError } from '../../../src/index.js';
import { batchHandler, bootFake, handler } from '../../support/app.js';
import { describeWithReleases, released } from '../../support/released.js';

const none = () => {};

describe('bad input', () => {
  it.each<[object, string]>([
    [{ key: {} }, '{} cannot be a `key`'],
    [{ key: null }, 'null cannot be a `key`'],
    [{ key: '' }, 'cannot be a `key`'],
    [{ key: 'a\0' }, 'cannot be a `key`'],
    [{ priority: 1 }, '`priority` must be one of'],
    [{ priority: 'urgent' }, '`priority` must be one of'],
    [{ key: 'k', priority: 'high' }, '`priority` cannot go with `key`'],
    [{ key: 'k', every: '1h' }, 'A schedule takes no `key`'],
    [{ window: { from: '09:00' } }, '`window` needs `timeZone`'],
    [{ window: {}, cron: '@daily', timeZone: 'UTC' }, 'A schedule takes no `window`'],
    [{ oncePer: '1 day' }, 'Give it an `id`'],
    [{ id: 'a', oncePer: 0 }, '`oncePer` is zero'],
    [{ jitter: '1 month' }, '`jitter` is "1 month", which has no fixed length'],
    [{ jitter: true }, '`jitter` is true'],
    [{ expiresAfter: 0 }, '`expiresAfter` must be at least 1 ms'],
    [{ maxWait: -1 }, '`maxWait` is -1, which is negative'],
    [{ retry: { delays: [] } }, 'is not a list of 1 to'],
    [{ retry: { delays: '30s' } }, 'is not a list of 1 to'],
    [{ retry: { delays: ['30s', 'soon'] } }, '`retry.delays[1]`'],
    [{ retry: { delays: ['30s'], delay: '1s' } }, 'takes the place of `delay`'],
  ])('stores nothing: %j', async (options, problem) => {
    const { pitstop } = await bootFake();
    const entries = [{ message: {} }, { message: {}, ...options }];
    await expect(pitstop.storeMany(entries)).rejects.toThrow(problem);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it.each<[object, string]>([
    [
      { perTopic: { rate: { max: 0, per: '1s' } } },
      '`perTopic.rate.max` must be a whole number of 1',
    ],
    [{ perTopic: { rate: { max: 5, per: 60 } } }, '`perTopic.rate.per` must be at least 1000 ms'],
    [{ perTopic: { rate: { max: 5 } } }, '`perTopic.rate.per`'],
    [{ perTopic: { rate: { max: 5, duration: 1_000 } } }, '"duration"'],
    [{ perTopic: { rate: 100 } }, '`perTopic.rate`'],
    [{ perTopic: 5 }, '`perTopic`'],
    [{ perTopic: { concurrency: 0.5 } }, '`perTopic.concurrency`'],
    [{ perKey: { concurrency: 101 } }, '`perKey.concurrency` must be a whole number from 1 to 100'],
    [{ perKey: { ifDead: 'block' } }, '`perKey.ifDead` must be one of'],
    [{ size: 5 }, '"size"'],
    [{ rrule: 'FREQ=DAILY' }, 'A declared schedule takes no `rrule`'],
    [{ cron: '@daily', jitter: '1m' }, 'A declared schedule takes no `jitter`'],
  ])('fails the boot: %j', async (options, problem) => {
    await expect(bootFake({ providers: [handler('a', none, options)] })).rejects.toThrow(problem);
  });

  it.each<[string, object[], object?]>([
    [
      'takes batches, so it must be the only handler of "a"',
      [batchHandler('a', none), handler('a', none)],
    ],
    [
      'takes batches, so it must be the only handler of "a"',
      [handler('*', none), batchHandler('a', none)],
    ],
    ['@OnDeferredBatch on Handler.handle: `size` must be', [batchHandler('a', none, { size: 0 })]],
    ['are for @OnDeferredBatch', [handler('a', none)], { topics: { a: { wait: '1m' } } }],
  ])('fails the boot of a batch: %s', async (problem, providers, options = {}) => {
    await expect(bootFake({ providers, options })).rejects.toThrow(problem);
  });

  it('is refused by the other calls', async () => {
    const { pitstop } = await bootFake({ providers: [batchHandler('a', none)] });
    expect(() => pitstop.listen({ topics: ['a'] })).toThrow('takes batches');
    expect(() => new SnoozeError('1s', { holds: 'key' as any })).toThrow('`holds` must be one of');
    await expect(pitstop.removeMany({ key: undefined })).rejects.toThrow(
      'would match every message',
    );
    await expect(pitstop.pause({ topic: 'a' })).rejects.toThrow('undefined cannot be a `key`');
    await expect(pitstop.pause({ key: 'k' })).rejects.toThrow('cannot be a `topic`');
  });
});

it("the module's topics set limits and batches, as text too", async () => {
  const sizes = [];
  const { pitstop, tester } = await bootFake({
    providers: [batchHandler('default', (items) => sizes.push(items.length), { size: 9 })],
    options: { topics: { default: { size: '2', perTopic: { rate: { max: '1', per: '1m' } } } } },
  });
  await pitstop.storeMany([1, 2, 3].map((id) => ({ message: { id } })));
  await tester.advance('59s');
  expect(sizes).toEqual([2]);
});

describeWithReleases('a backend of 0.1.0', () => {
  const start = (module = {}) => bootFake({ storage: new released.MemoryStorage(), ...module });

  it.each([
    ['@OnDeferredBatch on Handler.handle', batchHandler('a', none)],
    ['`perTopic` on Handler.handle', handler('a', none, { perTopic: { concurrency: 1 } })],
  ])('fails the boot, naming %s', async (feature, provider) => {
    await expect(start({ providers: [provider] })).rejects.toThrow(
      `${feature} needs the extended format`,
    );
  });

  it("refuses a message's own terms at the call, but applies those of a topic", async () => {
    const { pitstop, tester } = await start({
      providers: [handler('default', none, { expiresAfter: '1m' })],
    });
    for (const name of ['jitter', 'expiresAfter', 'maxWait', 'oncePer']) {
      await expect(pitstop.store({}, { id: 'a', [name]: '1m' })).rejects.toThrow(
        `\`${name}\` needs`,
      );
    }
    await expect(
      pitstop.store({}, { rrule: 'FREQ=DAILY', start: '2030-01-01T00:00Z' }),
    ).rejects.toThrow('`rrule` needs');
    await expect(pitstop.store({}, { retry: { delays: [1] } })).rejects.toThrow(
      '`retry.delays` on a message needs',
    );
    await expect(pitstop.pause({ id: 'a' })).rejects.toThrow('`pause({ id })` needs');
    await pitstop.store({}, { at: '2020-01-01T00:00Z' });
    expect(await tester.advance(0)).toMatchObject([{ outcome: 'expired' }]);
  });

  it('refuses a store with a key or a priority, and a removeMany by key, which deletes nothing', async () => {
    const { pitstop } = await start();
    await pitstop.store({ id: 'a' }, {});
    await expect(pitstop.store({}, { key: 'k' })).rejects.toThrow(
      '`key` needs the extended format',
    );
    await expect(pitstop.store({}, { priority: 'low' })).rejects.toThrow('`priority` needs');
    await expect(pitstop.removeMany({ key: 'k' })).rejects.toThrow('`key` needs');
    expect(await pitstop.get('a')).toMatchObject({
      key: null,
      priority: 'normal',
      blockedBy: null,
    });
  });
});
