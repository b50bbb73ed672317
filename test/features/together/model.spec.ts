// Seeded scenarios, each run both by Pitstop on a fake clock and by a simple reference model.
import fc from 'fast-check';
import { SnoozeError } from '../../../src/index.js';
import { batchHandler, closeApps, handler, offsets, T0 } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet } from '../support.js';

const small = (max) => fc.nat({ max });
const named = (entries) =>
  entries.map((entry, n) => ({ ...entry, id: `m${String(n).padStart(2, '0')}` }));
const listOf = (shape) => fc.array(fc.record(shape), { minLength: 5, maxLength: 30 }).map(named);
const byId = (a, b) => (a.id < b.id ? -1 : 1);

for (const backend of backends) {
  const check = (story, test) =>
    fc.assert(
      fc.asyncProperty(story, (given) => test(given).finally(closeApps)),
      { seed: 16, numRuns: backend.name === 'memory' ? 40 : 1, endOnFailure: true },
    );

  backend.describe(`against a reference, on ${backend.name}`, () => {
    it('each key runs as a queue does, through stores, replaces, removes and snoozes', () => {
      const step = fc.record({
        id: small(7).map((n) => `m${n}`),
        key: small(2),
        ahead: fc.constantFrom(0, 0, 0, 1, 3),
        snoozes: fc.constantFrom(0, 0, 1, 2),
        removes: fc.constantFrom(false, false, false, true),
        then: fc.constantFrom(0, 0, 1, 2),
      });
      return check(fc.array(step, { minLength: 10, maxLength: 40 }), async (steps: any[]) => {
        const seen = [];
        const left = new Map();
        const handle = ({ n }, { key }) => {
          seen.push({ key: Number(key), n, at: (app.tester.now.getTime() - T0) / 1_000 });
          if (left.set(n, (left.get(n) ?? steps[n].snoozes + 1) - 1).get(n) > 0)
            throw new SnoozeError('2s');
        };
        // On a server, one replica may meet the other's lock, and then waits a moment.
        const replicas = backend.name === 'memory' ? 2 : 1;
        const app = await bootFleet(backend, () => [handler('default', handle)], { replicas });

        const expected = [];
        let [stored, now] = [[], 0];
        const runDue = () => {
          for (const key of [0, 1, 2]) {
            for (;;) {
              const [first] = stored
                .filter((each) => each.key === key)
                .sort((a, b) => b.started - a.started || a.place - b.place || a.n - b.n);
              if (!first || first.visibleAt > now) break;
              expected.push({ key, n: first.n, at: now });
              if (first.snoozes-- > 0) Object.assign(first, { started: 1, visibleAt: now + 2 });
              else stored = stored.filter((each) => each !== first);
            }
          }
        };
        const pass = async (seconds) => {
          await app.pass(seconds * 1_000);
          for (runDue(); seconds-- > 0; runDue()) now++;
        };

        for (const [n, { id, key, ahead, snoozes, removes, then }] of steps.entries()) {
          const { pitstop } = app.apps[n % replicas];
          stored = stored.filter((each) => each.id !== id);
          if (!removes)
            stored.push({
              id,
              key,
              n,
              snoozes,
              started: 0,
              place: now + ahead,
              visibleAt: now + ahead,
            });
          await (removes
            ? pitstop.remove(id)
            : pitstop.store({ n }, { id, key, in: ahead * 1_000 }));
          await pass(then);
        }
        await pass(60);
        const byKey = (list) => list.toSorted((a, b) => a.key - b.key);
        expect(byKey(seen)).toEqual(byKey(expected));
        expect(await app.storage.nextDue()).toEqual(new Map());
      });
    });

    it('priorities decide the order of the due messages', () =>
      check(listOf({ rank: small(2), ahead: small(5) }), async (entries) => {
        const options = { autoStart: false, concurrency: 1 };
        const { store, tester, pitstop } = await bootFleet(
          backend,
          () => [handler('default', () => {})],
          { options },
        );
        await store(
          entries.map(({ id, rank, ahead }) => ({
            id,
            in: ahead,
            priority: ['high', 'normal', 'low'][rank],
          })),
        );
        tester.skip(3);
        await pitstop.start();
        const late = ({ ahead }) => Math.max(3, ahead);
        const sorted = entries.toSorted(
          (a, b) => late(a) - late(b) || a.rank - b.rank || a.ahead - b.ahead || byId(a, b),
        );
        expect(await tester.advance('1s')).toMatchObject(sorted.map(({ id }) => ({ id })));
      }));

    it('a rate starts each message no sooner than a log of starts allows, and little later', () =>
      check(fc.tuple(listOf({ ahead: small(6) }), small(4)), async ([entries, less]) => {
        const rate = { max: less + 1, per: 10_000 };
        const providers = () => [handler('default', () => {}, { perTopic: { rate } })];
        const { store, pass } = await bootFleet(backend, providers, { replicas: 3 });
        await store(entries.map(({ id, ahead }) => ({ id, in: ahead * 4_000 })));
        const starts = offsets(await pass('10m'));

        const soonest = [];
        for (const due of entries.map(({ ahead }) => ahead * 4_000).sort((a, b) => a - b)) {
          soonest.push(Math.max(due, (soonest.at(-rate.max) ?? -Infinity) + rate.per));
        }
        expect(starts).toHaveLength(entries.length);
        starts.forEach((start, n) => {
          expect(start - (starts[n - rate.max] ?? -Infinity)).toBeGreaterThan(rate.per);
          expect(start).toBeGreaterThanOrEqual(soonest[n]);
          expect(start).toBeLessThanOrEqual(soonest[n] / 0.9 + 1_500);
        });
      }));

    it('batches start when they are full or their wait is over, with a key and without', () =>
      check(
        fc.tuple(listOf({ ahead: small(12), key: small(2) }), small(3), small(4)),
        async ([entries, less, wait]) => {
          const [size, seen] = [less + 1, []];
          const handle = (items) =>
            seen.push(
              `${(app.tester.now.getTime() - T0) / 1_000} ${items.map(({ context }) => context.id)}`,
            );
          const app = await bootFleet(backend, () => [
            batchHandler('default', handle, { size, wait: wait * 1_000 }),
          ]);
          await app.store(
            entries.map(({ id, ahead, key }) => ({
              id,
              in: ahead * 1_000,
              ...(key > 0 && { key }),
            })),
          );
          await app.pass('1m');

          const expected = [];
          for (const key of [0, 1, 2]) {
            const line = entries
              .filter((each) => each.key === key)
              .sort((a, b) => a.ahead - b.ahead || byId(a, b));
            while (line.length > 0) {
              const at = Math.min(line[size - 1]?.ahead ?? Infinity, line[0].ahead + wait);
              const batch = line.splice(
                0,
                line.slice(0, size).filter(({ ahead }) => ahead <= at).length,
              );
              expected.push(`${at} ${batch.map(({ id }) => id)}`);
            }
          }
          expect(seen.sort()).toEqual(expected.sort());
        },
      ));
  });
}
