import { UnrecoverableError } from '../../../src/index.js';
import { all, at, batchHandler, bootFake, handler, HELD, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, crash, delayAnswer, recordCalls, stepsHandler } from '../support.js';

const PAID = { topic: 'order.paid' };
const nothing = () => undefined;

/** A subscriber that lists its calls, and then runs `handle`. */
function subscriber(name, handle: any = nothing, options = {}) {
  const calls = [];
  const note = (message, context) => {
    calls.push({ message, ...context });
    return handle(message, context);
  };
  const provider = handler('order.paid', note, { subscriber: name, ...options });
  return { provider, calls, ids: () => calls.map(({ id }) => id) };
}

for (const backend of backends) {
  backend.describe(`subscribers on ${backend.name}`, () => {
    it('get large messages in order, and only a few of those share a write', async () => {
      const six = times(6, (n) => subscriber(`s${n}`));
      const { pitstop, storage, pass } = await bootFleet(backend, () =>
        six.map(({ provider }) => provider),
      );
      const message = { text: 'x'.repeat(600_000) };
      const ids = times(4, String);
      await pitstop.storeMany(ids.map((id) => ({ id, message, key: 'k', ...PAID })));
      const settles = recordCalls(storage, ['settle']);
      await pass();

      expect(six.map((each) => each.ids())).toEqual(six.map(() => ids));
      const givenBack = settles.flatMap(({ args }) => args[0]).filter((each) => each.givesBack);
      expect(givenBack.map(({ id }) => id)).toEqual(['2', '3']);
    });

    it('each get a copy with attempts, history and a death of its own', async () => {
      const mail = subscriber('mail');
      const ledger = subscriber('ledger', () => Promise.reject(new Error('Down')));
      const { pitstop, pass } = await bootFleet(backend, () => [mail.provider, ledger.provider], {
        options: { keepHistory: '1h' },
      });
      const options = { headers: { tenant: 7 }, tags: ['t'], priority: 'high', in: '1s' };
      await pitstop.store({ total: 5 }, { id: 'order:7', ...PAID, ...options });
      await pass('1m');

      const common = { id: 'order:7', message: { total: 5 }, dueAt: at(1_000), attempt: 1 };
      expect(mail.calls).toMatchObject([
        { ...common, topic: 'order.paid/mail', headers: { tenant: 7 } },
      ]);
      expect(ledger.calls).toMatchObject([common, { ...common, attempt: 2 }]);
      const { copyId, deliveryKey } = ledger.calls[0];
      expect(deliveryKey).not.toBe(mail.calls[0].deliveryKey);
      expect((await pitstop.list()).items).toMatchObject([
        { id: copyId, originalId: 'order:7', state: 'dead', priority: 'high', tags: ['t'] },
      ]);
      expect((await pitstop.history({ id: 'order:7' })).items).toHaveLength(4);
      expect((await pitstop.history({ id: copyId, limit: 2 })).items).toMatchObject([
        { id: 'order:7', copyId, outcome: 'dead' },
        { id: 'order:7', copyId, outcome: 'nacked' },
      ]);
      expect(await pitstop.remove('order:7')).toBe(false);
      expect(await pitstop.get(copyId)).toMatchObject({ state: 'dead' });
    });

    it('each get the messages of a key in order, and a blocked one holds up no other', async () => {
      const mail = subscriber('mail');
      const ledger = subscriber('ledger', (_, { id, attempt }) => {
        if (id === 'm1' && attempt === 1) throw new Error('Later');
      });
      const { pass, store } = await bootFleet(backend, (n) => [[mail, ledger][n].provider], {
        replicas: 2,
      });
      const ids = times(6, (n) => `m${n}`);
      await store(ids, { ...PAID, key: 'k' });
      await pass();
      await pass();
      expect([mail.ids(), ledger.ids()]).toEqual([ids, ['m0', 'm1']]);
      await pass('10s');
      expect(ledger.ids()).toEqual(['m0', 'm1', ...ids.slice(1)]);
    });

    it('get their copies while their service is down, until they are unsubscribed', async () => {
      const [mail, ledger] = [subscriber('mail'), subscriber('ledger')];
      const { pitstop, pass, store, join, events } = await bootFleet(backend, () => [
        mail.provider,
      ]);
      const undeclared = all(events, 'undeclared');
      await store(['before'], PAID);
      await pass();
      await (await join([ledger.provider])).runtime.lifecycle.stop();
      await store(['while down'], PAID);
      await pass('2m');
      const copyTopic = 'order.paid/ledger';
      expect(undeclared).toEqual([{ id: copyTopic, topic: 'order.paid', subscriber: 'ledger' }]);
      expect(await pitstop.subscriptions()).toMatchObject([
        { ...PAID, subscriber: 'ledger', copyTopic, isDeclared: false },
        { ...PAID, subscriber: 'mail', isDeclared: true },
      ]);

      expect(await pitstop.unsubscribe('order.paid', 'ledger')).toBe(true);
      expect(await pitstop.unsubscribe('order.paid', 'ledger')).toBe(false);
      await store(['after'], PAID);
      await pass();
      await join([ledger.provider]);
      await pass();
      expect(mail.ids()).toEqual(['before', 'while down', 'after']);
      expect(ledger.ids()).toEqual(['while down']);
    });
  });
}

describe('subscribers', () => {
  it('get new copies of each occurrence, and of the latest version alone', async () => {
    const mail = subscriber('mail');
    const { pitstop, tester } = await bootFake({ providers: [mail.provider] });
    await pitstop.store({ v: 1 }, { id: 'a', in: '1s', ...PAID });
    await pitstop.store({ v: 2 }, { id: 'a', in: '1s', ...PAID });
    await pitstop.store({}, { id: 'gone', in: '1s', ...PAID });
    await pitstop.remove('gone');
    await pitstop.store({}, { id: 's', every: '1m', limit: 2, ...PAID });
    await tester.advance('5m');
    expect(mail.calls).toMatchObject([{ id: 'a', message: { v: 2 } }, { id: 's' }, { id: 's' }]);
    expect(new Set(mail.calls.map(({ copyId }) => copyId)).size).toBe(3);
  });

  it('take steps, batches, a schedule and the options of their own topic', async () => {
    const seen = [];
    const flow = async ({ waitFor, key, copyId }) => {
      seen.push(copyId);
      seen.push([key, (await waitFor('go', { timeout: '1h' })).value]);
    };
    const batches = [];
    const { pitstop, tester } = await bootFake({
      options: { topics: { 'order.paid/bulk': { size: 2, wait: '1s' } } },
      providers: [
        stepsHandler(flow, { subscriber: 'flow' }, 'order.paid'),
        batchHandler(
          'order.paid',
          (items) => batches.push(items.map(({ context }) => context.id)),
          {
            subscriber: 'bulk',
            every: '1 day',
          },
        ),
      ],
    });
    await pitstop.store({}, { id: 'x'.repeat(512), key: 'k', ...PAID });
    await tester.advance(0);
    expect(await pitstop.notify(seen[0], 'go', 7)).toBe(true);
    await tester.advance('1 day');
    await tester.advance('1s');
    expect(seen).toContainEqual([undefined, 7]);
    expect(batches).toEqual([['x'.repeat(512)], ['pitstop:schedule:order.paid']]);
  });

  it("keep the original's retry, window and expiry, which counts from after its jitter", async () => {
    const mail = subscriber('mail', () => Promise.reject(new Error('Down')));
    const { pitstop, tester } = await bootFake({ providers: [mail.provider] });
    const retry = { attempts: 9, delay: '1 day', maxDelay: '1 day' };
    const window = { from: '09:00', to: '17:00' };
    await pitstop.store(
      {},
      { id: 'a', ...PAID, retry, window, timeZone: 'UTC', expiresAfter: '30 days' },
    );
    await pitstop.store({}, { id: 'b', ...PAID, jitter: '1h', expiresAfter: '1s' });
    await tester.advance('10h');
    expect(mail.ids()).toEqual(['b', 'a']);
    expect((await pitstop.list()).items).toMatchObject([
      { originalId: 'a', retry: { attempts: 9 }, window, expiresAfter: 30 * 86_400_000 },
    ]);
  });

  it('get a message whose own retry is used up by crashes while it is copied', async () => {
    const mail = subscriber('mail');
    const fleet = await bootFleet(backends[0], () => [mail.provider]);
    await fleet.pitstop.store({}, { id: 'a', in: '1s', ...PAID, retry: { attempts: 1 } });
    let [app] = fleet.apps;
    for (let crashes = 0; crashes < 3; crashes++) {
      const checking = delayAnswer(fleet.storage, 'held');
      const passing = fleet.pass('61s');
      await checking.applied;
      crash(app);
      const { put } = fleet.storage;
      fleet.storage.put = () => Promise.reject(new Error('The process is gone'));
      checking.release();
      await passing;
      fleet.storage.put = put;
      app = await fleet.join([mail.provider]);
    }
    await fleet.pass('5m');
    expect(mail.ids()).toEqual(['a']);
  });

  it('lose nothing when the last one is unsubscribed, and claim nothing meanwhile', async () => {
    const mail = subscriber('mail');
    const fleet = await bootFleet(backends[0], () => [mail.provider]);
    const operator = await fleet.join([]);
    await operator.pitstop.unsubscribe('order.paid', 'mail');
    await fleet.store(['a'], PAID);
    await fleet.pass('1h');
    expect(await fleet.pitstop.get('a')).toMatchObject({ state: 'scheduled', attempts: 0 });

    const plain = [];
    await fleet.join([handler('order.paid', (_, { id }) => plain.push(id))]);
    await fleet.pass();
    expect([plain, mail.ids()]).toEqual([['a'], []]);
  });

  it("are kept from a handler of '*', in their own process and in another", async () => {
    const taken = [];
    const wildcard = () => handler('*', (_, { topic }) => taken.push(topic));
    const mail = subscriber('mail', () => Promise.reject(new UnrecoverableError('Down')));
    const fleet = await bootFleet(backends[0], () => [mail.provider, wildcard()]);
    const other = await fleet.join([wildcard()]);
    await fleet.store(['a'], PAID);
    await fleet.store(['b'], { topic: 'other' });
    await fleet.pass();
    await fleet.close();
    await other.pitstop.store({}, PAID);
    await other.pitstop.retryDead();
    await fleet.tester.advance('1m', HELD);
    expect([taken, mail.ids()]).toEqual([['other'], ['a']]);

    await other.pitstop.unsubscribe('order.paid', 'mail');
    await fleet.tester.advance('1m', HELD);
    expect(taken).toEqual(['other', 'order.paid']);
  });

  it.each([
    ['are both the subscriber "mail"', [subscriber('mail'), subscriber('mail')]],
    ['A topic has either kind', [subscriber('mail'), { provider: handler('order.paid', nothing) }]],
    ['gets its copies in', [subscriber('mail'), { provider: handler('order.paid/mail', nothing) }]],
    ['a topic of 131 characters', [subscriber('x'.repeat(120))]],
    ["it has a '/'", [subscriber('a/b')]],
    ['undefined cannot be a `subscriber`', [subscriber(undefined)]],
    ["not '*'", [{ provider: handler('*', nothing, { subscriber: 'mail' }) }]],
  ])('fail the boot with: %s', async (text, list) => {
    const providers = list.map(({ provider }) => provider);
    await expect(bootFake({ providers })).rejects.toThrow(text);
  });

  it('cannot be listeners, and are unsubscribed by a topic and a name', async () => {
    const { pitstop } = await bootFake();
    expect(() => pitstop.listen({ subscriber: 'mail' })).toThrow('cannot be a `subscriber`');
    await expect(pitstop.unsubscribe('a/b/c')).rejects.toThrow('as in unsubscribe("a/b", "c")');
    await expect(pitstop.unsubscribe('a')).rejects.toThrow('name as its second argument');
  });

  it('make another service refuse a plain handler, keepResult and a store into their topic', async () => {
    const fleet = await bootFleet(backends[0], () => [subscriber('mail').provider]);
    const { pitstop } = await fleet.join([]);
    await expect(fleet.join([handler('order.paid', nothing)])).rejects.toThrow('either kind');
    expect(() => pitstop.listen({ topics: ['order.paid'] })).toThrow('either kind');
    await expect(pitstop.store({}, { ...PAID, keepResult: '1h' })).rejects.toThrow('subscribers');
    await expect(pitstop.store({}, { topic: 'order.paid/mail' })).rejects.toThrow('only for the');
    await pitstop.store({}, { topic: 'order.paid/other' });
    expect((await pitstop.list()).items).toMatchObject([{ topic: 'order.paid/other' }]);
  });
});

it("warns of a handler's settings that are left on a topic with subscribers", async () => {
  const logsWith = async (settings) => {
    const options = { topics: { 'order.paid': settings } };
    return (await bootFake({ providers: [subscriber('mail').provider], options })).logs;
  };
  expect(await logsWith({ keepHistory: false })).toEqual([]);
  expect(await logsWith({ retry: { attempts: 1 } })).toEqual([
    expect.stringContaining('Set it for "order.paid/<subscriber>"'),
  ]);
});
