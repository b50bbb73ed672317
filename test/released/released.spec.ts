import * as main from '../../src/index.js';
import { PostgresStorage } from '../../src/storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../../src/storage/sqlite/sqlite.storage.js';
import * as testing from '../../src/testing/index.js';
import { all, boot, deferred, each, handler, holding, next, times } from '../support/app.js';
import { itWithReleases, released } from '../support/released.js';
import { fixturesOf, stores } from './stores.js';
import { observe, tell } from './story.js';
import { stepsHandler } from '../features/support.js';

const present = { ...main, ...testing, PostgresStorage, SqliteStorage };
const fixtures = fixturesOf('0.1.0');

itWithReleases('everything that 0.1.0 exports is still exported', () => {
  expect(Object.keys(present)).toEqual(expect.arrayContaining(Object.keys(released)));
});

itWithReleases('a backend of 0.1.0 passes the conformance suite', async () => {
  const cases = testing.storageConformance(() => {
    const storage = new released.MemoryStorage();
    return () => storage;
  });
  const failures = [];
  for (const { name, run } of cases) await run().catch((e) => failures.push(`${name}: ${e}`));
  expect([cases.length > 100, failures]).toEqual([true, []]);
});

/** Versions are random, so they differ between one telling of the story and another. */
const withoutVersions = (seen) =>
  JSON.parse(JSON.stringify(seen).replace(/("deliveryKey":"|pitstop:dead:)[\w-]+/g, '$1'));

for (const { name, describe, create } of stores) {
  describe(`on ${name}`, () => {
    let store;
    beforeEach(async () => (store = await create()));

    it('what 0.1.0 stored is read and delivered as it would have done', async () => {
      await store.restore(fixtures);
      expect(await observe(present, store.storage(present))).toEqual(
        fixtures.read(`${name}.seen.json`),
      );
    });

    itWithReleases('after a rollback, 0.1.0 reads and delivers what this one stored', async () => {
      await tell(present, store.storage(present));
      expect(withoutVersions(await observe(released, store.storage(released)))).toEqual(
        withoutVersions(fixtures.read(`${name}.seen.json`)),
      );
    });

    const both = async (providersOf) => [
      await boot({ library: released, options: store.options, providers: providersOf('old') }),
      await boot({ options: store.options, providers: providersOf('new') }),
    ];

    itWithReleases(
      'side by side, each delivers what the other stores, and a backlog is shared',
      async () => {
        const [seen, done] = [[], deferred()];
        const apps = await both((version) => [
          handler(`for ${version}`, () => {}),
          handler('shared', ({ id }) => seen.push(id) === 2_000 && done.resolve()),
        ]);
        const [old, fresh] = apps;
        await Promise.all([
          each(fresh.events, 'acked', ['a']),
          each(old.events, 'acked', ['b']),
          old.pitstop.store({ id: 'a' }, { topic: 'for new', in: 20 }),
          fresh.pitstop.store({ id: 'b' }, { topic: 'for old', in: 20 }),
          done.promise,
          ...apps.map(({ pitstop }) =>
            pitstop.storeMany(times(1_000, () => ({ message: {}, topic: 'shared' }))),
          ),
        ]);
        for (const { pitstop } of apps) await pitstop.stop();
        expect([seen.length, new Set(seen).size]).toEqual([2_000, 2_000]);
      },
    );

    itWithReleases('0.1.0 reads new spellings, and leaves alone what it could not', async () => {
      const quiet = (cron) => [handler('report', () => {}, { cron }), handler('default', () => {})];
      const fresh = await boot({
        options: { ...store.options, autoStart: false },
        providers: quiet('0 0 L-1 * *'),
      });
      await fresh.pitstop.store({ id: 'wraps' }, { cron: '0 22-2 * * friday-monday' });
      await fresh.pitstop.store({ id: 'newer' }, { cron: '0 0 L-1 * *' });
      for (const id of ['newer', 'wraps']) await fresh.pitstop.runNow(id);

      const old = await boot({
        library: released,
        options: { ...store.options, autoStart: false },
        providers: quiet('@yearly'),
      });
      await Promise.all([each(old.events, 'acked', ['wraps']), old.pitstop.start()]);
      const [seen, meant] = [old, fresh].map(async ({ pitstop }) =>
        pitstop.upcoming(await pitstop.get('wraps'), 30),
      );
      expect(await seen).toEqual(await meant);
      expect(await fresh.pitstop.get('newer')).toMatchObject({ state: 'scheduled', attempts: 0 });
    });

    itWithReleases(
      'an old store is extended, and 0.1.0 leaves keys and priorities alone',
      async () => {
        const providers = [handler('default', () => {}, { perTopic: { concurrency: 9 } })];
        const old = await boot({
          library: released,
          options: store.options,
          providers: [handler('default', () => {})],
        });
        const fresh = await boot({ options: { ...store.options, autoStart: false }, providers });
        const acked = all(old.events, 'acked');
        await fresh.pitstop.storeMany([
          { message: { id: 'keyed' }, key: 'k' },
          { message: { id: 'high' }, priority: 'high' },
        ]);
        await Promise.all([
          each(old.events, 'acked', ['plain']),
          fresh.pitstop.store({ id: 'plain' }, {}),
        ]);
        await Promise.all([each(fresh.events, 'acked', ['keyed', 'high']), fresh.pitstop.start()]);
        await fresh.pitstop.stop();
        expect([acked.length, (await old.pitstop.stats()).topics, old.logs]).toEqual([1, [], []]);
      },
    );

    itWithReleases(
      '0.1.0 leaves a message alone once its steps have begun, and its children',
      async () => {
        const [topic, calls] = ['default', []];
        const flow = stepsHandler(
          ({ id, children }) =>
            id === 'a' ? children('c', [{ topic: 'page', message: {} }]) : undefined,
          { keepHistory: '1h' },
          topic,
        );
        const fresh = await boot({ options: store.options, providers: [flow] });
        await Promise.all([
          each(fresh.events, 'snoozed', ['a']),
          fresh.pitstop.store({ id: 'a' }, {}),
        ]);
        await fresh.pitstop.stop();
        await Promise.all([fresh.pitstop.runNow('a'), fresh.pitstop.store({ id: 'plain' }, {})]);
        const providers = [handler('*', ({ id }) => calls.push(id))];
        const old = await boot({
          library: released,
          options: { ...store.options, autoStart: false },
          providers,
        });
        await Promise.all([each(old.events, 'acked', ['plain']), old.pitstop.start()]);
        await old.pitstop.stop();
        expect([calls, old.logs, (await fresh.pitstop.list()).items.length]).toEqual([
          ['plain'],
          [],
          2,
        ]);
      },
    );

    itWithReleases(
      '0.1.0 leaves terms alone, and boots on a paused schedule that it declares',
      async () => {
        const providers = [
          handler('default', () => {}),
          handler('report', () => {}, { cron: '@yearly' }),
        ];
        const options = { ...store.options, autoStart: false };
        const fresh = await boot({ options, providers });
        const kinds = {
          rrule: { rrule: 'FREQ=YEARLY', start: new Date() },
          ...Object.fromEntries(['jitter', 'maxWait'].map((name) => [name, { [name]: 1 }])),
          ...Object.fromEntries(
            ['expiresAfter', 'oncePer'].map((name) => [name, { [name]: '1 day' }]),
          ),
          window: { window: {}, timeZone: 'UTC' },
          delays: { retry: { delays: ['1s'] } },
          paused: {},
        };
        const [ids, declared] = [Object.keys(kinds), 'pitstop:schedule:report'];
        await fresh.pitstop.storeMany(ids.map((id) => ({ id, message: {}, ...kinds[id] })));
        for (const id of ['paused', declared]) await fresh.pitstop.pause({ id });
        await fresh.pitstop.runNow(declared);

        const old = await boot({ library: released, options, providers });
        const acked = all(old.events, 'acked');
        await old.pitstop.store({ id: 'plain' }, {});
        await Promise.all([each(old.events, 'acked', ['plain', declared]), old.pitstop.start()]);
        await old.pitstop.stop();
        expect([acked.length, old.logs, (await fresh.pitstop.get(declared)).paused]).toEqual([
          2,
          [],
          true,
        ]);
        await fresh.pitstop.resume({ id: 'paused' });
        await Promise.all([each(fresh.events, 'acked', ids), fresh.pitstop.start()]);
      },
    );

    itWithReleases.each([
      ['old', 0],
      ['new', 1],
    ])(
      'a message that the %s version runs can be replaced by the other',
      async (version, index) => {
        const held = holding();
        const apps = await both((own) =>
          own === version ? [handler('default', held.handle)] : [],
        );
        const [worker, other] = [apps[index], apps[1 - index]];
        const started = all(worker.events, 'started');
        await worker.pitstop.store({ id: 'a', v: 1 }, {});
        const { finish } = await held.call(0);
        await other.pitstop.store({ id: 'a', v: 2 }, {});
        expect(started).toHaveLength(1);
        await Promise.all([next(worker.events, 'acked'), finish()]);
        const second = await held.call(1);
        expect(second.message.v).toBe(2);
        second.finish();
      },
    );
  });
}
