// Transactional handlers and the app's own transactions, beside the other features.
import { batchHandler, each, handler, next, times } from '../../support/app.js';
import { describeReplicated } from '../../support/mongo.js';
import { describeOn } from '../../support/servers.js';
import { HOMES } from '../homes.js';
import { delayAnswer, recordCalls, stepsHandler } from '../support.js';

for (const [name, start] of Object.entries<any>(HOMES)) {
  (name === 'mongo' ? describeReplicated : describeOn(name))(`on ${name}`, () => {
    /**
     * Starts an app whose parent has one transactional child. `heard` collects the results that the
     * parent gets from `children`.
     */
    async function family({
      entry = {},
      childOptions = {},
      options = {},
      onChild = () => {},
    }: any) {
      const heard = [];
      const flow = async ({ children }) => {
        heard.push(...(await children('all', [{ topic: 'child', message: {}, ...entry }])));
      };
      const child = async (_, { session }) => {
        await app.count('child', session);
        await onChild(app);
        return 'done';
      };
      const providers = [
        stepsHandler(flow),
        handler('child', child, { transactional: true, ...childOptions }),
      ];
      const app = await start({ providers, options });
      const run = () =>
        Promise.all([
          each(app.events, 'acked', ['parent']),
          app.pitstop.store({}, { id: 'parent', topic: 'flow' }),
        ]);
      return { ...app, heard, run };
    }

    it.each([
      ['has a key', { entry: { key: 'k' } }],
      ['uses up its rate', { childOptions: { perTopic: { rate: { max: 1, per: '1h' } } } }],
      ['pauses its topic', { onChild: ({ pitstop }) => pitstop.pause('child') }],
    ])('a parent gets the result of a transactional child that %s', async (_, how) => {
      const { run, heard, counted, pitstop } = await family(how);
      await run();
      await pitstop.stop();
      expect(heard).toEqual([{ outcome: 'acked', result: 'done' }]);
      expect([await counted(), (await pitstop.list()).items]).toEqual([['child'], []]);
    });

    it('a committed child does not run again when its claim is answered late', async () => {
      const options = { requestTimeout: '1s' };
      const { run, heard, counted, runtime, events } = await family({ options });
      const { backend } = runtime.requests.storage;
      // The child's own report fails, so a claim has to find the child and report for it.
      const get = backend.get.bind(backend);
      let late;
      events.on('acked', ({ topic }) => {
        if (topic !== 'child') return;
        late = delayAnswer(backend, 'claim', ({ quotas }) => quotas[0].topic === 'child');
        backend.get = () => Promise.reject(new Error('It is away.'));
      });
      events.on('storageError', ({ error }) => {
        backend.get = get;
        if (/claim due messages/.test(error.message)) late.release();
      });
      await run();
      expect(heard).toEqual([{ outcome: 'acked', result: 'done' }]);
      expect(await counted()).toEqual(['child']);
    });

    it('a delivery opens one transaction though a listener with history begins as it starts', async () => {
      const providers = [handler('default', () => {}, { transactional: true })];
      const { pitstop, events, runtime } = await start({ providers });
      const { transactions } = runtime.requests.storage;
      const run = transactions.run.bind(transactions);
      let opened = 0;
      transactions.run = (...args) => {
        opened++;
        pitstop.listen({ topics: [`other${opened}`], keepHistory: '1 day' });
        return run(...args);
      };
      await Promise.all([next(events, 'acked'), pitstop.store({}, {})]);
      expect(opened).toBe(1);
    });

    it.each([
      [15, 10],
      [10, 9],
    ])(
      'of %d due for a batch of 10, of which one is locked, up to %d others are delivered',
      async (due, size) => {
        const batches = [];
        const handle = (items) => batches.push(items.map(({ context }) => context.id));
        const { pitstop, events, transaction, runtime } = await start({
          providers: [batchHandler('default', handle, { size: 10, wait: '1h' })],
          options: { autoStart: false },
        });
        await pitstop.storeMany(times(due, (n) => ({ id: `m${10 + n}`, message: {} })));
        const claims = recordCalls(runtime.requests.storage.backend, ['claim']);
        await transaction(async (session) => {
          await pitstop.remove('m12', { session });
          await Promise.all([next(events, 'acked'), pitstop.start()]);
        });
        expect(batches[0]).not.toContain('m12');
        // On MongoDB a lock is detected by a short timeout, which a slow write of another message
        // can exceed too. So the size is exact only on PostgreSQL.
        if (name === 'postgres') expect(batches[0]).toHaveLength(size);
        expect(claims.length).toBeLessThan(10);
      },
    );
  });
}
