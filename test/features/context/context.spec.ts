import { AsyncLocalStorage } from 'node:async_hooks';
import { PitstopValidationError, SnoozeError, UnrecoverableError } from '../../../src/index.js';
import { batchHandler, boot, bootFake, handler, outcomes } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, RETRY, stepsHandler } from '../support.js';

const request = new AsyncLocalStorage<any>();
const context = {
  capture: () => request.getStore(),
  restore: (headers, next) => request.run(headers, next),
};
const as = (tenant, work) => request.run({ tenant }, work);

afterAll(() => request.disable());

for (const backend of backends) {
  backend.describe(`headers on ${backend.name}`, () => {
    const start = (providers) =>
      bootFleet(backend, () => providers, { options: { context, keepHistory: '1 day' } });

    it('keep every allowed value, for the handler, `get`, history and the events', async () => {
      const headers = JSON.parse('{"__proto__":"a","$b.c":"\\u0000\\ud800{","":-1.5,"d":false}');
      const seen = [];
      const { pitstop, tester } = await start([
        handler('default', (_, given) => void seen.push(request.getStore(), given.headers)),
      ]);
      await request.run({ ...headers, absent: undefined }, () =>
        pitstop.store({ id: 'a' }, { in: '1s', key: 'k', oncePer: '1m' }),
      );
      seen.push((await pitstop.get('a')).headers, (await pitstop.list()).items[0].headers);
      seen.push((await tester.advance('1s'))[0].headers);
      seen.push((await pitstop.history()).items[0].headers);
      expect(seen.map(Object.entries)).toEqual(Array(6).fill(Object.entries(headers)));
    });

    it('go with the payload, through a replace and an unchanged schedule', async () => {
      const seen = [];
      const { pitstop, tester, storage } = await start([
        handler('default', ({ of }) => void seen.push([of, request.getStore()])),
      ]);
      const store = async (of) => {
        await as(of, () => pitstop.store({ id: 'once', of }, { in: '1h' }));
        await as(of, () => pitstop.store({ id: 'hourly', of }, { cron: '30 * * * *' }));
        return (await storage.get('hourly')).version;
      };
      const versions = new Set();
      for (const [earlier, later] of [
        ['a', 'b'],
        ['c', undefined],
        [undefined, 'd'],
      ]) {
        versions.add(await store(earlier)).add(await store(later));
        await tester.advance('1h');
        expect(seen.splice(0)).toEqual(Array(2).fill([later, { tenant: later }]));
      }
      expect(versions.size).toBe(1);
    });

    it('pass to children and to a dead occurrence', async () => {
      const seen = {};
      const { pitstop, tester } = await start([
        stepsHandler(({ children }) =>
          children('parts', [
            { topic: 'part', message: { name: 'heir' } },
            { topic: 'part', message: { name: 'own' }, headers: { tenant: 'b', more: 1 } },
          ]),
        ),
        handler('part', ({ name }) => void (seen[name] = request.getStore())),
        handler('report', () => Promise.reject(new UnrecoverableError('No'))),
      ]);
      await as('a', () => pitstop.store({}, { topic: 'flow' }));
      await as('c', () => pitstop.store({}, { topic: 'report', every: '1m', limit: 1 }));
      await tester.advance('2m');
      expect(seen).toEqual({ heir: { tenant: 'a' }, own: { tenant: 'b', more: 1 } });
      expect((await pitstop.list()).items).toMatchObject([
        { state: 'dead', scheduleId: expect.any(String), headers: { tenant: 'c' } },
      ]);
    });
  });
}

describe('a store', () => {
  const start = (capture) => bootFake({ options: { context: { capture } } });

  it('captures once in each call, before it returns, and lets the option win', async () => {
    const current = { tenant: 'a', user: 0 };
    const { pitstop } = await start(() => (current.user++, current));
    const calls = [
      pitstop.store({ id: 'a' }, { headers: { tenant: 'b', user: undefined } }),
      pitstop.storeMany([{ message: { id: 'b' }, headers: { x: true } }, { message: { id: 'c' } }]),
    ];
    current.tenant = 'late';
    await Promise.all(calls);
    expect((await pitstop.list({ idPrefix: '' })).items.map(({ headers }) => headers)).toEqual([
      { tenant: 'b', user: 1 },
      { tenant: 'a', user: 2, x: true },
      { tenant: 'a', user: 2 },
    ]);
  });

  it('takes the option with no `context`, and adds nothing to a message without it', async () => {
    const seen = [];
    const providers = [handler('default', (_, { headers }) => void seen.push(headers))];
    const { pitstop, tester } = await bootFake({ providers });
    await pitstop.store({ id: 'a' }, { in: '1s', headers: { tenant: 7 } });
    await pitstop.store({ id: 'b' }, { in: '2s', headers: {} });
    expect(await pitstop.get('b')).not.toHaveProperty('headers');
    await tester.advance('2s');
    expect(seen).toEqual([{ tenant: 7 }, {}]);
  });

  it('fails with the cause if `capture` throws', async () => {
    const cause = new Error('No request is active');
    const { pitstop } = await start(() => {
      throw cause;
    });
    const refusal = { cause, message: expect.stringMatching(/capture.*No request is active/) };
    await expect(pitstop.store({}, {})).rejects.toMatchObject(refusal);
    await expect(pitstop.storeMany([{ message: {} }])).rejects.toMatchObject(refusal);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it.each([
    [{ user: { id: 1 } }, 'an object in the field "user"'],
    [{ roles: ['a'] }, 'a list in the field "roles"'],
    [{ tenant: null }, 'null in the field "tenant"'],
    [{ count: NaN }, 'NaN in the field "count"'],
    [{ count: 1n }, 'a bigint in the field "count"'],
    [{ at: new Date() }, 'an instance of Date in the field "at"'],
    [{ a: 1, token: 'é'.repeat(2_048) }, 'the most is 4 KiB. The largest is "token"'],
    [new Map(), 'got an instance of Map'],
    ['tenant', 'got a string'],
    [null, 'got null'],
  ])('refuses headers that are not allowed: %#', async (headers, problem) => {
    let captured = headers;
    const { pitstop } = await start(() => captured);
    await expect(pitstop.store({}, {})).rejects.toThrow(problem);
    captured = undefined;
    await expect(pitstop.store({}, { headers })).rejects.toThrow(problem);
    await expect(pitstop.store({}, { headers })).rejects.toThrow(PitstopValidationError);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('refuses an asynchronous `capture`', async () => {
    const { pitstop } = await start(() => Promise.reject(new Error('Too late')));
    await expect(pitstop.store({}, {})).rejects.toThrow('must be synchronous');
  });

  it('counts the captured headers and the option together towards 4 KiB', async () => {
    const { pitstop } = await start(() => ({ a: 'x'.repeat(4_096 - '{"a":"","b":1}'.length) }));
    await pitstop.store({}, { headers: { b: 1 } });
    await expect(pitstop.store({}, { headers: { b: 10 } })).rejects.toThrow('4097 bytes');
  });
});

describe('`restore`', () => {
  async function deliver(restore, handle, options = {}) {
    const app = await bootFake({
      options: { context: { restore }, retry: RETRY },
      providers: [handler('default', handle, options)],
    });
    await app.pitstop.store({}, {});
    return app.tester.advance(0);
  }
  const fail = () => Promise.reject(new Error('No luck'));
  const nacked = (text) => [{ outcome: 'nacked', error: { message: expect.stringMatching(text) } }];

  it('gets `{}` for a message with no headers', async () => {
    const seen = [];
    await deliver(
      (headers, next) => (seen.push(headers), next()),
      () => {},
    );
    expect(seen).toEqual([{}]);
  });

  it('nacks by throwing, before or after the handler', async () => {
    let calls = 0;
    const count = () => calls++;
    expect(await deliver(fail, count)).toMatchObject(nacked('No luck'));
    expect(await deliver((_, next) => next().then(fail), count)).toMatchObject(nacked('No luck'));
    expect(calls).toBe(1);
  });

  it('cannot nack a message whose ack has committed', async () => {
    const restore = (_, next) => next().then(fail);
    expect(outcomes(await deliver(restore, () => {}, { transactional: true }))).toEqual(['acked']);
  });

  it('cannot ack a message by not calling `next`, nor run it late', async () => {
    const calls = [];
    let late;
    const restore = (_, next) => void (late = next);
    expect(await deliver(restore, () => calls.push(1))).toMatchObject(nacked('without calling'));
    await late();
    expect(calls).toEqual([]);
  });

  it('cannot hide a failure by dropping the promise, or by catching its error', async () => {
    expect(await deliver((_, next) => void next(), fail)).toMatchObject(nacked('No luck'));
    const swallow = (_, next) => next().catch(() => {});
    expect(await deliver(swallow, fail)).toMatchObject(nacked('No luck'));
  });

  it('runs the handler once if it calls `next` twice', async () => {
    let calls = 0;
    await deliver(
      (_, next) => next().then(next),
      () => calls++,
    );
    expect(calls).toBe(1);
  });

  it('sees no error in a snooze', async () => {
    const snooze = () => Promise.reject(new SnoozeError('1m'));
    expect(outcomes(await deliver((_, next) => next().catch(fail), snooze))).toEqual(['snoozed']);
  });

  it('does not wrap a batch, whose items each have their headers', async () => {
    const seen = [];
    const note = (items) => seen.push(request.getStore(), ...items.map((i) => i.context.headers));
    const { pitstop, tester } = await bootFake({
      options: { context },
      providers: [batchHandler('default', note)],
    });
    await as('a', () => pitstop.store({ id: 'a' }, { in: '1s' }));
    await as('b', () => pitstop.store({ id: 'b' }, { in: '1s' }));
    await tester.advance('1s');
    expect(seen).toEqual([undefined, { tenant: 'a' }, { tenant: 'b' }]);
  });
});

it('a message whose headers are damaged is dead, and reaches no handler', async () => {
  const calls = [];
  const { pitstop, tester, storage } = await bootFleet(backends[0], () => [
    handler('default', () => calls.push(1)),
  ]);
  await pitstop.store({ id: 'a' }, { in: '1s', headers: { tenant: 'a' } });
  const record = { ...(await storage.get('a')), version: 'edited', trace: '{"tenant":' };
  await storage.put([{ record, ifExists: 'replace', fresh: false }], +tester.now);
  await tester.advance('1s');
  expect((await pitstop.get('a')).lastError.message).toMatch('its headers');
  expect(calls).toEqual([]);
});

it.each([
  [{ capture: 'tenant' }, '`context.capture` must be a function'],
  [{ restor() {} }, 'Did you mean `restore`?'],
  [true, 'must be an object'],
])('the boot refuses the option `context` if it is %p', async (context, problem) => {
  await expect(boot({ options: { type: 'memory', context } })).rejects.toThrow(problem);
});
