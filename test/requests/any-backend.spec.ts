// Tests how the engine copes with a backend that ignores deadlines and a claim's `except` list.
import { jest } from '@jest/globals';
import {
  age,
  all,
  boot,
  bootFake,
  deferred,
  each,
  handler,
  health,
  MINUTE,
  next,
  times,
} from '../support/app.js';
import { describeWithReleases, itWithReleases, released } from '../support/released.js';
import { entries } from './places.js';

const ids = times(300, (n) => `m${n}`);
const providers = [handler('default', () => {})];

/** Returns the memory backend of 0.1.0, whose method `step` hangs whenever `hangs` returns true. */
function hanging(step, hangs) {
  const storage = new released.MemoryStorage();
  const sound = storage[step].bind(storage);
  const sizes = [];
  storage[step] = (request, ...rest) => {
    const size = request.length ?? request.quotas[0].slots + request.quotas[0].ahead;
    sizes.push(size);
    return hangs(size, request) ? deferred().promise : sound(request, ...rest);
  };
  return { storage, sizes };
}

itWithReleases.each(['put', 'claim', 'settle'])(
  'a %s that times out is retried with a smaller batch',
  async (step) => {
    const { storage, sizes } = hanging(step, (size) => size > 100 && sizes.length < 200);
    const options = { storage, requestTimeout: '1s', concurrency: 150 };
    const { pitstop, events } = await boot({ options, providers });
    const started = all(events, 'started');
    await Promise.all([each(events, 'acked', ids), pitstop.storeMany(entries(ids))]);
    expect(started).toHaveLength(300);
    expect(sizes.slice(sizes.findIndex((size) => size > 100))).toContain(1);
  },
);

describeWithReleases('a request that is answered after its deadline', () => {
  /** Delays the first call of the method `step` until the test lets it through. */
  async function late(step) {
    const storage = new released.MemoryStorage();
    const sound = storage[step].bind(storage);
    const answer = deferred();
    jest
      .spyOn(storage, step)
      .mockImplementationOnce((...args) => answer.promise.then(() => sound(...args)));
    const options = { storage, requestTimeout: '1s', loopTime: '1 day' };
    return { ...(await boot({ options, providers })), answer, storage };
  }

  it('cannot undo a later write of its id', async () => {
    const { pitstop, answer } = await late('put');
    await pitstop.store({ id: 'a', v: 1 }, { in: '1h' }).catch(() => undefined);
    await expect(pitstop.remove('a')).rejects.toMatchObject({ code: 'PITSTOP_STORAGE' });
    await Promise.all([pitstop.store({ id: 'a', v: 2 }, { in: '1h' }), answer.resolve()]);
    expect((await pitstop.get('a')).message.v).toBe(2);
  });

  it('still has the messages that it claimed delivered', async () => {
    const { pitstop, events, answer, storage } = await late('claim');
    await Promise.all([next(events, 'storageError'), pitstop.store({ id: 'a' }, {})]);
    storage.claim.mockResolvedValue([]);
    answer.resolve();
    expect(await next(events, 'acked')).toMatchObject([{ id: 'a', attempt: 1 }]);
  });
});

itWithReleases(
  'one ack that hangs is parked, with health up, and the others are written',
  async () => {
    const { storage } = hanging('settle', (_, batch) => batch.some(({ id }) => id === 'm1'));
    const app = await boot({ options: { storage, requestTimeout: 300 }, providers });
    const others = ['m0', 'm2', 'm3'];
    const done = [each(app.events, 'acked', others), next(app.events, 'parked')];
    await Promise.all([...done, app.pitstop.storeMany(entries(ids.slice(0, 4)))]);
    age(app, 2 * MINUTE);
    expect(await health(app)).toMatchObject({ status: 'up' });
  },
);

itWithReleases.each(['claim', 'settle', 'nextDue'])(
  'a %s that has failed for a minute takes health down with the cause, until it works',
  async (step) => {
    const storage = new released.MemoryStorage();
    const app = await bootFake({ storage, options: { autoStart: false }, providers });
    const { pitstop, events, tester } = app;
    await pitstop.store({ id: 'a' }, {});
    const failing = jest.spyOn(storage, step).mockRejectedValue(new Error('The disk is full.'));
    const stalls = all(events, 'stalled');
    await pitstop.start();
    await tester.advance('59s');
    expect([app.runtime.engine.state, stalls]).toEqual(['running', []]);

    await tester.advance('1s');
    const message = expect.stringContaining('The disk is full.');
    expect(await health(app)).toEqual({ status: 'down', loop: 'stalled', message });
    await tester.advance('5m');
    expect(stalls).toMatchObject([{ duration: MINUTE, error: { message } }]);

    const recovered = [next(events, 'storageRecovered'), next(events, 'acked')];
    failing.mockRestore();
    await Promise.all([...recovered, tester.advance('2s')]);
    expect(await health(app)).toEqual({ status: 'up', loop: 'running' });
  },
);

itWithReleases(
  'a failed claim that is no longer needed does not take health down later',
  async () => {
    const storage = new released.MemoryStorage();
    const app = await bootFake({ storage, providers });
    jest.spyOn(storage, 'claim').mockRejectedValue(new Error('No.'));
    await app.pitstop.store({ id: 'a' }, {});
    await app.tester.advance('10s');
    await app.pitstop.remove('a');
    await app.tester.advance('10m');
    expect(await health(app)).toEqual({ status: 'up', loop: 'running' });
  },
);

itWithReleases(
  'a bulk operation may take longer than requestTimeout, and a read may not',
  async () => {
    const storage = new released.MemoryStorage();
    const { pitstop } = await boot({ options: { storage, requestTimeout: 100 } });
    const removed = deferred();
    storage.removeMany = () => removed.promise;
    storage.get = () => deferred().promise;
    const removing = pitstop.removeMany({ topic: 'a' });
    for (let round = 0; round < 2; round++) {
      await expect(pitstop.get('a')).rejects.toMatchObject({ code: 'PITSTOP_STORAGE' });
    }
    removed.resolve(7);
    expect(await removing).toBe(7);
  },
);

itWithReleases('a store that is rejected while it is queued is never written', async () => {
  let hangs = true;
  const { storage } = hanging('put', () => hangs);
  const { pitstop } = await boot({ options: { storage, requestTimeout: 200 } });
  const refused = await Promise.allSettled(times(5_000, () => pitstop.store({}, {})));
  expect(new Set(refused.map(({ status }) => status))).toEqual(new Set(['rejected']));
  hangs = false;
  // This store may time out behind a try that was already in flight, so repeat it until it works.
  while (!(await pitstop.store({ id: 'a' }, {}).catch(() => false)));
  expect((await pitstop.list()).items).toMatchObject([{ id: 'a' }]);
});
