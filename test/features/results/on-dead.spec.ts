import { UnrecoverableError } from '../../../src/index.js';
import { bootFake, handler, HELD, holding } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, crash, delayAnswer, stepsHandler } from '../support.js';

const ON_DEAD = { onDead: 'invoice.failed' };
const die = () => Promise.reject(new UnrecoverableError('No such $card'));

function collector(look = async (_) => ({})) {
  const heard = [];
  const calls = [];
  const hear = async (message, headers) => {
    heard.push({ ...message, headers, ...(await look(message)) });
  };
  const provider = handler('invoice.failed', (message, { headers }) => {
    calls.push(hear(message, headers));
    return calls.at(-1);
  });
  return { heard, provider, callsEnded: () => Promise.all(calls) };
}

for (const backend of backends) {
  backend.describe(`onDead on ${backend.name}`, () => {
    it('stores a message for a throw, a timeout and a dead occurrence', async () => {
      const invoice = (message) => {
        const { hangs } = message;
        message.total = 'changed by the handler';
        return hangs ? new Promise(() => {}) : die();
      };
      const { heard, provider, callsEnded } = collector(async ({ id }) => ({
        state: (await fleet.pitstop.get(id))?.state,
      }));
      const fleet = await bootFleet(backend, () => [
        handler('invoice', invoice, { ...ON_DEAD, timeout: '1s', retry: { attempts: 1 } }),
        provider,
      ]);
      const { pitstop } = fleet;
      // `fleet.pass` waits for no handler, so the collector's read may still be in flight after it.
      const pass = (time?) => fleet.pass(time).then(callsEnded);
      await pitstop.store({ total: 5 }, { id: 'a', topic: 'invoice', headers: { tenant: 7 } });
      await pass();
      await pitstop.store({ hangs: true }, { id: 'b', topic: 'invoice' });
      await pass('1s');
      await pitstop.store({}, { id: 's', topic: 'invoice', every: '1h' });
      await pass('1h');
      await pitstop.retryDead({ id: 'a' });
      await pass();

      const error = { message: 'No such $card', stack: expect.any(String) };
      const common = { topic: 'invoice', attempts: 1, error, headers: {}, state: 'dead' };
      const first = { ...common, id: 'a', message: { total: 5 }, headers: { tenant: 7 } };
      const timeout = { ...error, message: expect.stringContaining('timeout') };
      expect(heard).toEqual([
        first,
        { ...common, id: 'b', message: { hangs: true }, error: timeout },
        { ...common, id: expect.stringMatching(/^pitstop:dead:/), scheduleId: 's', message: {} },
        first,
      ]);
    });
  });
}

describe('onDead', () => {
  it("names a subscriber's original, and the tester reports a misspelt topic", async () => {
    const providers = [handler('invoice', die, { subscriber: 'mail', onDead: 'invoice.faild' })];
    const { pitstop, tester, logs, close } = await bootFake({ providers });
    await pitstop.store({}, { id: 'a', topic: 'invoice' });
    await tester.advance('1m');
    const { items } = await pitstop.list({ topic: 'invoice.faild' });
    expect(items).toMatchObject([{ message: { originalId: 'a', topic: 'invoice/mail' } }]);
    await close();
    expect(logs.at(-1)).toContain('on topic "invoice.faild", which has no handler');
  });

  it('stores a message when a message has died by crashing its workers', async () => {
    const { heard, provider } = collector();
    const providers = () => [
      handler('invoice', holding().handle, { ...ON_DEAD, lockTime: '10s' }),
      provider,
    ];
    const fleet = await bootFleet(backends[0], providers);
    await fleet.pitstop.store({}, { id: 'a', topic: 'invoice' });
    let [app] = fleet.apps;
    for (let crashes = 0; crashes < 2; crashes++) {
      await fleet.pass('15s');
      crash(app);
      app = await fleet.join(providers());
    }
    await fleet.pass('15s');
    const error = { message: expect.stringContaining('No attempt is left') };
    expect(heard).toMatchObject([{ id: 'a', attempts: 2, error }]);
  });

  it('delivers its message although the process crashes as it writes the death', async () => {
    const { heard, provider } = collector();
    const fleet = await bootFleet(backends[0], () => [handler('invoice', die, ON_DEAD)]);
    const settling = delayAnswer(fleet.storage, 'settle');
    await fleet.pitstop.store({}, { id: 'a', topic: 'invoice' });
    const passing = fleet.pass();
    await settling.applied;
    crash(fleet);
    settling.release();
    await passing;
    await fleet.join([provider]);
    await fleet.pass('10s');
    expect(heard).toMatchObject([{ id: 'a' }]);
  });

  it('stores none for a retry, nor for a version that was replaced as it ran', async () => {
    const held = holding();
    const { heard, provider } = collector();
    const { pitstop, tester } = await bootFake({
      providers: [handler('invoice', held.handle, ON_DEAD), provider],
    });
    await pitstop.store({}, { id: 'a', topic: 'invoice' });
    await tester.advance(0, HELD);
    await pitstop.store({}, { id: 'a', topic: 'invoice' });
    (await held.call(0)).fail(new UnrecoverableError('Too late'));
    (await held.call(1)).fail(new Error('Later'));
    await tester.advance(0, HELD);
    expect(await pitstop.get('a')).toMatchObject({ state: 'scheduled', attempts: 1 });
    expect(heard).toEqual([]);
    expect((await pitstop.list({ topic: 'invoice.failed' })).items).toEqual([]);
  });

  it('stores its message only after the undos', async () => {
    const undone = [];
    const flow = async ({ step }) => {
      await step('charge', () => 1, { undo: () => undone.push('charge') });
      await die();
    };
    const { heard, provider } = collector(async () => ({ undone: [...undone] }));
    const { pitstop, tester } = await bootFake({
      providers: [stepsHandler(flow, ON_DEAD, 'invoice'), provider],
    });
    await pitstop.store({}, { topic: 'invoice' });
    await tester.advance(0);
    expect(heard).toMatchObject([{ undone: ['charge'], error: { message: 'No such $card' } }]);
  });

  it('ends a cycle that runs through two services', async () => {
    const fleet = await bootFleet(backends[0], () => [handler('a', die, { onDead: 'b' })]);
    const other = await fleet.join([handler('b', die, { onDead: 'a' })]);
    await fleet.pitstop.store({}, { topic: 'a' });
    expect(await fleet.pass('1m')).toHaveLength(11);
    expect([...fleet.logs, ...other.logs].join()).toContain('probably form a cycle');
  });

  it.each([
    ['its handler', 'a', false],
    ["a handler of '*'", '*', 'off'],
  ])("of %s is switched off by the module's topics", async (_, topic, onDead) => {
    const { pitstop, tester } = await bootFake({
      providers: [handler(topic, die, { onDead: 'a' })],
      options: { topics: { a: { onDead } } },
    });
    await pitstop.store({}, { id: 'first', topic: 'a' });
    await tester.advance('1m');
    expect((await pitstop.list()).items).toMatchObject([{ id: 'first', state: 'dead' }]);
  });

  it.each([
    ['"a", then "a"', 'a', [handler('*', die)]],
    [
      'only for the copies',
      'b/mail',
      [handler('a', die), handler('b', die, { subscriber: 'mail' })],
    ],
  ])("in the module's topics fails the boot with %s", async (text, onDead, providers) => {
    const options = { topics: { a: { onDead } } };
    await expect(bootFake({ providers, options })).rejects.toThrow(text);
  });

  it.each([
    ['"a", then "a"', [handler('a', die, { onDead: 'a' })]],
    [
      '"a", then "b", then "a"',
      ['a', 'b'].map((t) => handler(t, die, { onDead: t === 'a' ? 'b' : 'a' })),
    ],
    ['"b", then "b"', [handler('*', die, { onDead: 'b' })]],
    ['"a/mail", then "a", then "a/mail"', [handler('a', die, { subscriber: 'mail', onDead: 'a' })]],
    ['`onDead` must name a topic', [handler('a', die, { onDead: '*' })]],
  ])('fails the boot with %s', async (text, providers) => {
    await expect(bootFake({ providers })).rejects.toThrow(text);
  });
});
