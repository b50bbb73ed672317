// What the API says on a bad night, and what its changes do.
import { jest } from '@jest/globals';
import { SnoozeError, UnrecoverableError } from '../../src/index.js';
import { stepsHandler } from '../features/support.js';
import { batchHandler, handler, next, times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { serve } from './app.js';
import { putFailed, status, strand, untilRetriesAreCounted, userOf } from './trouble.js';

const MINUTE = 60_000;
const ago = (ms) => new Date(Date.now() - ms);

async function start(options: any = {}) {
  const server = await serve(options);
  const read = async (route) => (await server.call(`GET api/${route}`)).body;
  const post = (route, body = undefined) => server.call(`POST api/${route}`, { body });
  const { events } = server.app.get(Symbol.for('pitstop:runtime'));
  return { ...server, read, post, events };
}

for (const backend of backends) {
  backend.describe(`on ${backend.name}`, () => {
    it('reports the worst first, and mends it', async () => {
      const server = await start({ storage: (await backend.create())() });
      const { pitstop, read, post, storage } = server;
      await strand(server, 'billing', 10);
      await putFailed(server, 'hook', [...times(40, () => status(504)), status(401), status(422)]);
      await putFailed(
        server,
        'sms',
        times(30, () => 'No signal'),
        { visibleAt: Date.now() + MINUTE },
      );
      await pitstop.storeMany(times(5, (n) => ({ message: {}, topic: `a${n}`, at: ago(MINUTE) })));
      await untilRetriesAreCounted(server);

      expect((await read('attention')).items).toMatchObject([
        { kind: 'dead', topic: 'hook', count: 42 },
        { kind: 'gone', topic: 'billing', count: 10, worker: 'billing-7d9f8c6b5-x2k4q' },
        { kind: 'retrying', topic: 'sms', count: 30, error: 'No signal' },
        ...times(5, () => ({ kind: 'unattended', count: 1 })),
      ]);
      expect((await read('stats')).topics[5]).toMatchObject({ running: 10, stranded: 10 });
      const [gone] = (await read('workers')).gone;
      expect((await read('messages/billing:0')).strandedUntil).toBe(gone.until);
      expect((await post('reclaim', { worker: gone.worker })).body).toEqual({ count: 10 });
      expect((await read('workers')).gone).toEqual([]);
      const [live] = await pitstop.workers();
      expect((await post('reclaim', { worker: live.name })).status).toBe(409);

      const { items } = await read('dead-groups');
      expect(items.map(({ count }) => count)).toEqual([40, 1, 1]);
      expect((await read('dead?search=CODE+401')).items).toMatchObject([{ id: 'hook:40' }]);
      expect((await post('dead/retry', { group: items[0].group })).body.count).toBe(40);

      // Each message that has been listed fails again, and so moves to the end in order of time.
      const listed = [];
      for (let cursor = ''; cursor !== null && listed.length < 99;) {
        const page = await read(`messages?state=retrying&topic=sms&limit=10&cursor=${cursor}`);
        for (const { id } of page.items) {
          const record = await storage.get(id);
          await storage.move(record, { ...record, visibleAt: record.visibleAt + MINUTE });
          listed.push(id);
        }
        ({ cursor } = page);
      }
      expect([listed.length, new Set(listed).size]).toEqual([30, 30]);
    });
  });
}

describe('what needs attention', () => {
  it('leaves out a batch inside its wait, and says why other messages are late', async () => {
    const { pitstop, read, events } = await start({
      providers: [
        batchHandler('digest', () => {}, { size: 9, wait: '1h' }),
        handler('api', () => Promise.reject(new SnoozeError('1h', { holds: 'topic' }))),
      ],
    });
    await Promise.all([next(events, 'snoozed'), pitstop.store({}, { topic: 'api' })]);
    for (const topic of ['digest', 'api']) await pitstop.store({}, { topic, at: ago(MINUTE) });

    expect((await read('attention')).items).toMatchObject([{ topic: 'api', waitsFor: ['hold'] }]);
  });

  it.each([undefined, '1 day'])(
    'stops calling a schedule failing once it has run, with keepHistory: %s',
    async (keepHistory) => {
      const run = jest.fn(() => Promise.reject(new UnrecoverableError('No')));
      const { pitstop, read, post, events } = await start({
        providers: [handler('report', run)],
        options: { keepHistory },
      });
      const runNow = async (event) => {
        const time = +pitstop.now();
        while (+pitstop.now() <= time + 1) await read('access');
        await Promise.all([next(events, event), post('messages/nightly/run')]);
        const { items } = await read('attention?maxAge=0');
        return [
          items.some(({ kind }) => kind === 'failing'),
          (await read('schedules')).items[0].last?.outcome,
        ];
      };
      const schedule = { id: 'nightly', topic: 'report', every: '1 day', start: new Date() };
      await Promise.all([next(events, 'dead'), pitstop.store({}, schedule)]);

      expect(await runNow('dead')).toEqual([true, 'dead']);
      run.mockImplementation((): any => undefined);
      expect(await runNow('acked')).toEqual([false, keepHistory && 'acked']);
      await pitstop.pause('report');
      expect((await read('schedules')).items[0].waitsFor).toEqual(['pause', 'time']);
    },
  );
});

describe('a change', () => {
  it('says beforehand what it would end, and what the message would still wait for', async () => {
    const server = await start({
      providers: [stepsHandler(({ waitFor }) => waitFor('paid', { timeout: '1h' }))],
    });
    const { pitstop, read, events, storeDead } = server;
    await Promise.all([next(events, 'snoozed'), pitstop.store({ id: 'a' }, { topic: 'flow' })]);
    await pitstop.store({ id: 'first' }, { topic: 'line', key: 'k' });
    await pitstop.store({ id: 'behind' }, { topic: 'line', key: 'k', in: '1h' });
    await storeDead({ id: 'dead' }, 'paused');
    await pitstop.pause('paused');

    expect(await read('messages/a/outlook')).toEqual({
      ...{ blockedBy: null, waitsFor: ['slot'], expires: false },
      openWait: { kind: 'waitFor', name: 'paid', ends: true },
    });
    expect((await read('messages/a/outlook?at=2100-01-01T00:00Z')).openWait.ends).toBe(false);
    expect((await read('messages/behind/outlook')).waitsFor).toEqual(['key', 'worker']);
    expect((await read('messages/dead/outlook')).waitsFor).toEqual(['pause', 'worker']);
  });

  it.each([undefined, 'k'])('foresees the wait of a batch, with the key %s', async (key) => {
    const { pitstop, read, post, events } = await start({
      providers: [batchHandler('digest', () => {}, { size: 2, wait: '1h' })],
    });
    const waitsFor = async (id) => (await read(`messages/${id}/outlook`)).waitsFor;
    for (const id of ['a', 'b']) await pitstop.store({ id }, { topic: 'digest', key, in: '1h' });

    expect(await read('messages/a/outlook')).toMatchObject({
      blockedBy: { reason: 'batch' },
      waitsFor: ['batch'],
    });
    await post('messages/a/run');
    // A second run of `a` would end the wait, and `b` would fill the batch.
    expect(await waitsFor('a')).toEqual(['slot']);
    expect(await waitsFor('b')).toEqual(['slot']);
    await Promise.all([next(events, 'acked', 2), post('messages/b/run')]);
  });

  it('retries the dead of a topic that were counted, and none that died since', async () => {
    const server = await start();
    const { pitstop, post, read } = server;
    await putFailed(server, 'hook', ['No', 'No', 'No'], { prefix: 'counted' });
    const { at } = await read('stats');
    for (const prefix of ['before', 'later']) {
      await putFailed(server, 'hook', ['No'], { prefix, diedAt: Date.parse(at) + 2 });
    }

    const route = `retry-dead?topic=hook&until=${at}&limit=2`;
    const { count, cursor } = (await post(route)).body;
    expect(count).toBe(2);
    expect((await post(`${route}&cursor=${cursor}`)).body).toEqual({ count: 1, cursor: null });
    const { items } = await pitstop.list({ state: 'dead' });
    expect(items.map(({ id }) => id)).toEqual(['before:0', 'later:0']);
    expect((await post('retry-dead?topic=hook&until=soon')).status).toBe(400);
  });

  it('leaves a message that it would only have dropped, in every route', async () => {
    const server = await start({ providers: [handler('code', () => {}, { expiresAfter: '5m' })] });
    const { pitstop, post, read, events } = server;
    const dueAt = +ago(10 * MINUTE);
    await putFailed(server, 'code', ['No'], { prefix: 'byHandler', dueAt });
    await putFailed(server, 'own', ['No'], { dueAt, format: 3, terms: { expiresAfter: MINUTE } });
    await putFailed(server, 'own', ['No'], { prefix: 'fresh' });
    const terms = { expiresAfter: 20 * MINUTE };
    await putFailed(server, 'live', ['No'], {
      dueAt,
      format: 3,
      terms,
      visibleAt: Date.now() + MINUTE,
    });

    for (const route of [
      ...['byHandler:0/retry', 'own:0/retry', 'own:0/run'],
      `own:0/reschedule?at=${ago(MINUTE).toISOString()}`,
      'live:0/reschedule?at=2100-01-01T00:00Z',
    ]) {
      expect([route, (await post(`messages/${route}`)).status]).toEqual([route, 409]);
    }
    expect((await post('retry-dead?topic=own')).body).toEqual({ count: 1, expired: 1 });
    const [{ group }] = (await read('dead-groups')).items;
    for (const body of [{ group }, { ids: ['own:0', 'byHandler:0'] }]) {
      expect((await post('dead/retry', body)).body).toEqual({ count: 0, expired: 2, cursor: null });
    }
    const at = new Date(Date.now() + 200).toISOString();
    await Promise.all([next(events, 'acked'), post('messages/byHandler:0/reschedule', { at })]);
    expect((await pitstop.get('own:0')).state).toBe('dead');
  });

  it('deletes only the dead that were counted, and finds those beyond the count', async () => {
    const server = await start();
    const { read, post } = server;
    await putFailed(server, 'early', ['Rare'], { diedAt: +ago(60 * MINUTE) });
    await putFailed(
      server,
      'hook',
      times(20_300, (n) => (n % 2 ? 'Timed out' : `No ${userOf(n)} here`)),
    );

    const { items, partial } = await read('dead-groups');
    expect([partial, items]).toMatchObject([true, [{ count: 10_000 }, { count: 10_000 }]]);
    expect((await read('attention')).items).toMatchObject([
      { topic: 'hook', count: 20_000, partial: true },
      { topic: 'early', count: 1 },
    ]);
    const first = await read('dead?search=rare');
    expect(first.items).toEqual([]);
    expect((await read(`dead?search=rare&cursor=${first.cursor}`)).items).toHaveLength(1);

    const { group, oldestAt, newestAt } = items.find(({ error }) => error === 'No # here');
    const { body } = await post('dead/remove', { group, since: oldestAt, until: newestAt });
    expect(body).toEqual({ count: 10_000, cursor: null });
  });

  it('sends a notice with every digit, once for each noticeId', async () => {
    const { pitstop, post } = await start();
    await pitstop.store({ id: 'a' }, { in: '1h' });
    const send = async (body) => (await post('messages/a/notify?name=paid', body)).status;
    const exact = { json: '{ "n": 9007199254740993 }', noticeId: 'once' };

    expect([await send(exact), await send(exact)]).toEqual([204, 204]);
    for (const body of [
      { value: [2 ** 53] },
      { json: '{' },
      { json: '1', value: 1 },
      { json: '9'.repeat(30) },
    ]) {
      expect([body, await send(body)]).toEqual([body, 400]);
    }
    expect((await pitstop.get('a')).timeline).toMatchObject([{ value: { n: 9007199254740993n } }]);
  });
});

it('finds an exact id in history, and filters by tag and by time', async () => {
  const { pitstop, read, events } = await start({
    providers: [handler('default', () => 'sent')],
    options: { keepHistory: '1 day' },
  });
  const ids = ['reminder:42', 'reminder:420', 'reminder:421'];
  const entries = ids.map((id) => ({ id, message: {}, tags: [`of:${id}`], keepResult: '1h' }));
  await Promise.all([next(events, 'acked', 3), pitstop.storeMany(entries)]);
  const found = async (query) => (await read(`history?${query}`)).items.map(({ id }) => id).sort();

  expect(await found('search=reminder:42')).toEqual(['reminder:42']);
  expect(await found('search=reminder:4')).toEqual(ids);
  expect(await found('tag=of:reminder:420')).toEqual(['reminder:420']);
  expect([await found('to=2020-01-01T00:00Z'), await found('from=2020-01-01T00:00Z')]).toEqual([
    [],
    ids,
  ]);
  expect((await read('history?search=a&id=a')).statusCode).toBe(400);
  expect(await read('messages/reminder:42/result')).toMatchObject({
    outcome: 'acked',
    result: { value: 'sent' },
  });
});

it('lists and changes paused keys, overrides and subscriptions', async () => {
  const server = await start({ providers: [handler('paid', () => {}, { subscriber: 'mail' })] });
  const { pitstop, read, post, call } = server;
  await post('pause', { topic: 'hook', key: 'k' });
  await post('limits', { topic: 'hook', key: 'k', rate: { max: 5, per: '1s' } });
  await post('limits?topic=hook&concurrency=2');

  expect((await read('paused-keys')).items).toEqual([{ topic: 'hook', key: 'k' }]);
  expect((await read('paused-keys?topic=other')).items).toEqual([]);
  expect((await read('limits?topic=hook')).items).toHaveLength(2);
  for (const body of [{}, { concurrency: 0 }, { rate: { max: 1 } }, { key: '', concurrency: 1 }]) {
    expect([body, (await post('limits?topic=hook', body)).status]).toEqual([body, 400]);
  }
  await call('DELETE api/limits?topic=hook');
  expect((await pitstop.listLimits()).items).toMatchObject([{ key: 'k' }]);

  await pitstop.stop();
  expect((await read('attention')).items).toMatchObject([
    { kind: 'undeclared', subscriber: 'mail' },
  ]);
  const unsubscribe = async () => (await post('unsubscribe?topic=paid&subscriber=mail')).status;
  expect([await unsubscribe(), await unsubscribe()]).toEqual([204, 404]);
  expect((await read('subscriptions')).items).toEqual([]);
});
