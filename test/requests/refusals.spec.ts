import { age, all, each, handler, health, MINUTE, next, times } from '../support/app.js';
import { entries, places } from './places.js';

const REASON = /refused|failed validation/;
const good = times(40, (n) => `good${n}`);
const mixed = [...good.slice(0, 20), 'bad', ...good.slice(20)];

for (const { name, describe, start } of Object.values(places)) {
  describe(`a write that ${name} refuses`, () => {
    it('parks that record if it is a nack, and the others go on', async () => {
      const fails = ({ id }, { attempt }) => id === 'bad' && attempt === 1 && Promise.reject('no');
      const app = await start({
        options: { retry: { delay: 1 } },
        providers: [handler('default', fails)],
      });
      const { pitstop, events } = app;
      await app.refuse('nack');
      const [parked, acked] = [next(events, 'parked'), each(events, 'acked', good)];
      await pitstop.storeMany(entries(mixed));
      await acked;
      expect(await parked).toMatchObject([
        { id: 'bad', topic: 'default', error: { message: expect.stringMatching(REASON) } },
      ]);
      expect(app.logs).toContainEqual(expect.stringMatching(/^error: Message "bad" .* is parked/));

      await Promise.all([each(events, 'acked', ['later']), pitstop.store({ id: 'later' }, {})]);
      const retried = next(events, 'acked');
      await app.allow();
      expect(await retried).toMatchObject([{ id: 'bad', attempt: 2 }]);
    });

    it('is given up if it is a nack that keeps failing, so the lease expires and health stays up', async () => {
      const app = await start({
        options: { lockTime: '1s', loopTime: 100 },
        providers: [handler('default', (_, { attempt }) => attempt === 1 && Promise.reject('no'))],
      });
      await app.refuse('nack');
      const [parked, acked] = [next(app.events, 'parked'), next(app.events, 'acked')];
      await app.pitstop.store({ id: 'bad' }, {});
      await parked;
      age(app, 2 * MINUTE);
      expect(await acked).toMatchObject([{ id: 'bad', attempt: 2 }]);
      expect(await health(app)).toMatchObject({ status: 'up' });
    });

    it('parks that record if it is a claim, and the others go on', async () => {
      const app = await start({
        options: { autoStart: false },
        providers: [handler('default', () => {})],
      });
      const { pitstop, events } = app;
      await pitstop.storeMany(entries(['bad', 'bad too'], { at: new Date(0) }));
      await pitstop.storeMany(entries(good));
      await app.refuse('claim');
      const [parked, acks] = [next(events, 'parked', 2), all(events, 'acked')];
      await Promise.all([each(events, 'acked', good), pitstop.start()]);
      expect((await parked).map(({ id }) => id).sort()).toEqual(['bad', 'bad too']);

      await Promise.all([each(events, 'acked', ['bad', 'bad too']), app.allow()]);
      expect(acks).toMatchObject(times(42, () => ({ attempt: 1 })));
    });

    it('fails only that caller if it is a store, and stores the rest of its batch once', async () => {
      const app = await start({ providers: [handler('default', () => {})] });
      const [acks, acked] = [all(app.events, 'acked'), next(app.events, 'acked', 41)];
      await app.refuse('store');
      const results = await Promise.allSettled([
        ...mixed.map((id) => app.pitstop.store({ id }, { ifExists: 'keep' })),
        app.pitstop.store({}, {}),
      ]);
      expect(results).toMatchObject(
        [...mixed, 'generated'].map((id) =>
          id === 'bad'
            ? { reason: { code: 'PITSTOP_STORAGE', message: expect.stringMatching(REASON) } }
            : { value: { kept: false } },
        ),
      );
      await acked;
      await app.pitstop.stop();
      expect([acks.length, (await app.pitstop.list()).items]).toEqual([41, []]);
    });

    // A MongoDB validator cannot refuse a delete.
    if (name === 'MongoDB') return;

    it('is retried until it succeeds if it is an ack, with no second run', async () => {
      const app = await start({ providers: [handler('default', () => {})] });
      const { pitstop, events } = app;
      const started = all(events, 'started');
      await app.refuse('ack');
      const done = [next(events, 'parked'), each(events, 'acked', good)];
      await Promise.all([...done, pitstop.storeMany(entries(mixed))]);
      age(app, 2 * MINUTE);
      await Promise.all([each(events, 'acked', ['bad']), app.allow()]);
      expect(started).toHaveLength(41);
    });

    it('fails only that caller if it is a remove', async () => {
      const app = await start({});
      await app.pitstop.storeMany(entries(mixed));
      await app.refuse('ack');
      expect(await Promise.allSettled(mixed.map((id) => app.pitstop.remove(id)))).toMatchObject(
        mixed.map((id) =>
          id === 'bad' ? { reason: { code: 'PITSTOP_STORAGE' } } : { value: true },
        ),
      );
    });
  });
}

places.mongo.describe('a damaged document that MongoDB refuses to update to dead', () => {
  it.each([
    ['attempts', 'many'],
    ['visibleAt', 'soon'],
  ])('holds up no other (%s)', async (field, value) => {
    const app = await places.mongo.start({
      options: { autoStart: false },
      providers: [handler('default', () => {})],
    });
    await app.pitstop.storeMany(entries(mixed));
    await app.messages.updateOne({ _id: 'bad' }, { $set: { [field]: value } });
    await app.refuse('nack');
    await Promise.all([each(app.events, 'acked', good), app.pitstop.start()]);
    expect(await app.messages.find({ format: 1 }).toArray()).toMatchObject([
      { _id: 'bad', [field]: value },
    ]);
  });
});

it('a topic whose acks are all refused is no longer claimed, takes health down, and stops no other', async () => {
  const app = await places.sqlite.start({ providers: [handler('*', () => {})] });
  const { pitstop, events } = app;
  await app.refuse('ack');
  const text = 'x'.repeat(1_000_000);
  const ids = times(100, (n) => `bad${n}`);
  const started = all(events, 'started');
  const full = new Promise((resolve) =>
    events.on('storageError', ({ error }) => /outcomes of topic/.test(error.message) && resolve(0)),
  );
  await pitstop.storeMany(ids.map((id) => ({ message: { id, text }, topic: 'big' })));
  await full;
  await Promise.all([each(events, 'acked', good), pitstop.storeMany(entries(good))]);
  expect(started.length).toBeLessThan(140);
  age(app, MINUTE);
  expect(await health(app)).toMatchObject({
    status: 'down',
    message: expect.stringMatching(/"big": .*refused/),
  });

  await Promise.all([each(events, 'acked', ids), app.allow()]);
  expect([started.length, (await health(app)).status]).toEqual([140, 'up']);
});
