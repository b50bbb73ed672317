// Runs with steps that pass between 0.2.0 and this version. The two take turns on one store.
import { DAY, T0 } from '../../support/app.js';
import { itWithReleases } from '../../support/load-release.js';
import { effects, FLOW } from '../../features/steps/support.js';
import { stores } from '../stores.js';
import { bootVersion, handlerMakers, old, present } from './versions.js';

const RETRY = { attempts: 3, delay: '1h', maxDelay: '1h' };
const YEAR = { timeout: '1 year' };

for (const { name, describe, create } of stores) {
  describe(`steps on ${name}`, () => {
    let store;
    beforeEach(async () => (store = await create()));

    /** Boots a version so many days after `T0`, with `flow` and a handler for its children. */
    function bootOn(day, library, flow) {
      const { onMessage } = handlerMakers(library);
      const providers = [
        onMessage('flow', { steps: true }, (_, context) => flow(context)),
        onMessage('part', {}, ({ n }) => `${n} on ${library.version}`),
      ];
      const [storage, now] = [store.storage(library), T0 + day * DAY];
      return bootVersion(library, { storage, now, providers, options: { retry: RETRY } });
    }

    const resultOf = async ({ pitstop }) => (await pitstop.history({ id: 'a' })).items[0].result;

    itWithReleases('runs that 0.2.0 began finish here, and their steps can be undone', async () => {
      const { log, work } = effects();
      const results = {};
      const middles = {
        failed: ({ step }) => step('middle', work('middle', 1)),
        waiting: ({ waitFor }) => waitFor('paid', YEAR),
        cancelled: ({ waitFor }) => waitFor('paid', YEAR),
        parent: ({ children }) =>
          children('parts', [
            { topic: 'part', message: { n: 1 } },
            { topic: 'part', message: { n: 2 }, in: '1 day' },
          ]),
      };
      const flowOf = (hasUndo) => async (context) => {
        const { id, step } = context;
        const options = hasUndo ? { undo: work(`${id}: undo`) } : undefined;
        const first = await step('first', work(`${id}: first`), options);
        results[id] = [first, await middles[id](context), await step('last', work(`${id}: last`))];
      };
      const before = await bootOn(0, old, flowOf(false));
      for (const id of Object.keys(middles)) await before.pitstop.store({}, { ...FLOW, id });
      await before.tester.advance('10m');
      await before.close();
      expect(results).toEqual({});

      const { pitstop, tester } = await bootOn(2, present, flowOf(true));
      await pitstop.notify('waiting', 'paid', 'yes');
      await pitstop.cancel('cancelled');
      await tester.advance('1h');
      expect((await pitstop.list()).items).toEqual([]);
      const parts = ['1 on 0.2.0', '2 on present'].map((result) => ({ outcome: 'acked', result }));
      expect(results).toEqual({
        failed: ['failed: first', 'middle', 'failed: last'],
        waiting: ['waiting: first', { name: 'paid', value: 'yes' }, 'waiting: last'],
        parent: ['parent: first', parts, 'parent: last'],
      });
      expect(log.filter((each) => /first|undo/.test(each)).sort()).toEqual([
        'cancelled: first',
        'cancelled: undo',
        'failed: first',
        'parent: first',
        'waiting: first',
      ]);
    });

    itWithReleases(
      'a small run with only successes that began here finishes on 0.2.0',
      async () => {
        const { log, work } = effects();
        const flow = async ({ step, children, waitFor }) => [
          await step('first', work('first'), { retry: {}, timeout: '1m', undo: work('undo') }),
          await children('parts', [
            { topic: 'part', message: { n: 1 } },
            { topic: 'part', message: { n: 2 }, in: '1 day' },
          ]).then((ends) => ends.map(({ result }) => result)),
          await waitFor('paid', YEAR).then(({ value }) => value),
          await step('last', work('last')),
        ];
        const before = await bootOn(0, present, flow);
        await before.pitstop.store({}, FLOW);
        await before.tester.advance('1h');
        await before.pitstop.notify('a', 'paid', 'yes');
        await before.close();

        const after = await bootOn(2, old, flow);
        await after.tester.advance('1h');
        expect(await resultOf(after)).toEqual([
          'first',
          ['1 on present', '2 on 0.2.0'],
          'yes',
          'last',
        ]);
        expect(log).toEqual(['first', 'last']);
      },
    );

    itWithReleases('0.2.0 leaves alone the runs that it would take the wrong way', async () => {
      const { log, work } = effects();
      const fatal = () => Promise.reject(new present.UnrecoverableError('The parcel is lost'));
      const flows = {
        async failure({ step, sleep }) {
          await step('ship', work('ship', 1)).catch(() => sleep('night', '8h'));
        },
        try: ({ step }) => step('book', work('book', 1), { retry: {} }),
        async cancel({ step, sleep }) {
          await step('hold', work('hold'), { undo: work('release') });
          await sleep('night', '8h');
        },
        async undo({ step }) {
          await step('charge', work('charge'), { undo: work('refund', 1) });
          await fatal();
        },
      };
      const flow = (context) => flows[context.id](context);
      const before = await bootOn(0, present, flow);
      for (const id of Object.keys(flows)) await before.pitstop.store({}, { ...FLOW, id });
      await before.tester.advance('1m');
      await before.pitstop.stop();
      await before.pitstop.cancel('cancel');
      await before.close();
      expect([...log].sort()).toEqual(['book', 'charge', 'hold', 'refund', 'ship']);

      const between = await bootOn(2, old, flow);
      expect([await between.tester.advance('1h'), log.length]).toEqual([[], 5]);
      for (const id of Object.keys(flows)) {
        await expect(between.pitstop.store({}, { ...FLOW, id })).rejects.toThrow(/format/);
      }
      await between.close();

      const after = await bootOn(3, present, flow);
      const ends = await after.tester.advance('1h');
      expect(Object.fromEntries(ends.map(({ id, outcome }) => [id, outcome]))).toEqual({
        failure: 'acked',
        try: 'acked',
        cancel: 'cancelled',
        undo: 'dead',
      });
      expect(log.slice(5).sort()).toEqual(['book', 'refund', 'release']);
    });
  });
}
