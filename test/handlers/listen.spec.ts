import { jest } from '@jest/globals';
import { all, bootFake, handler, HELD, outcomes, times } from '../support/app.js';

const pull = async (iterator) => (await iterator.next()).value;

it('yields the default topic until stop, which resolves once the acks are written', async () => {
  const { pitstop } = await bootFake();
  await pitstop.storeMany([
    ...times(100, (n) => ({ message: { n } })),
    { message: {}, topic: 'other' },
  ]);
  const listener = pitstop.listen();
  const seen = new Set();
  let stopped;
  for await (const { message, ack } of listener) {
    await ack();
    if (seen.add(message.n).size === 100) stopped = listener.stop();
  }
  await stopped;
  expect((await pitstop.list()).items).toMatchObject([{ topic: 'other', attempts: 0 }]);
});

it('treats a nack like a throw, and counts only the first ack or nack', async () => {
  const { pitstop, tester } = await bootFake();
  const iterator = pitstop
    .listen({ topics: ['a'], retry: { attempts: 1 } })
    [Symbol.asyncIterator]();
  await pitstop.store({ id: 'x' }, { topic: 'a' });
  const { context, ack, nack } = await pull(iterator);
  await nack(new Error('no'));
  await ack();
  expect(context).toMatchObject({ id: 'x', topic: 'a', attempt: 1 });
  expect(outcomes(await tester.advance(0))).toEqual(['dead']);
});

it('on stop waits for the pulled messages, and gives back the rest untried', async () => {
  const { pitstop } = await bootFake({ options: { drainTime: '25s' } });
  await pitstop.storeMany(times(3, (id) => ({ message: { id } })));
  const listener = pitstop.listen();
  const iterator = listener[Symbol.asyncIterator]();
  const { ack } = await pull(iterator);
  const stopping = listener.stop();
  expect(await iterator.next()).toMatchObject({ done: true });
  await ack();
  await stopping;
  expect((await pitstop.list()).items).toMatchObject(
    [1, 2].map((id) => ({ id: `${id}`, state: 'scheduled', attempts: 0 })),
  );
});

it('on stop gives back at once the messages that were claimed ahead for a quick loop', async () => {
  const { pitstop } = await bootFake();
  await pitstop.storeMany(times(500, (n) => ({ message: { n } })));
  const listener = pitstop.listen();
  const iterator = listener[Symbol.asyncIterator]();
  for (let n = 0; n < 100; n++) await (await pull(iterator)).ack();
  expect((await pitstop.list({ state: 'running' })).items.length).toBeGreaterThan(20);
  await listener.stop();
  expect((await pitstop.stats()).topics).toMatchObject([{ scheduled: 400, running: 0 }]);
});

it('after a break gives back a message that was never acked or nacked', async () => {
  const { pitstop, tester } = await bootFake({ options: { drainTime: '25s' } });
  await pitstop.store({ id: 'a' }, {});
  for await (const { context } of pitstop.listen()) if (context.id === 'a') break;
  await tester.advance('25s', HELD);
  expect(await pitstop.get('a')).toMatchObject({ state: 'scheduled', attempts: 0 });
});

it('shares a message with a handler, and skips one that was removed before it was pulled', async () => {
  const handled = [];
  const { pitstop, tester } = await bootFake({
    providers: [handler('a', ({ id }) => handled.push(id))],
  });
  const iterator = pitstop.listen({ topics: ['*'] })[Symbol.asyncIterator]();
  await pitstop.storeMany(['x', 'y'].map((id) => ({ message: { id }, topic: 'a' })));
  expect(await tester.advance(0, HELD)).toEqual([]);
  await pitstop.remove('x');
  const { message, ack } = await pull(iterator);
  await ack();
  expect([handled, message.id]).toEqual([['x', 'y'], 'y']);
  expect(outcomes(await tester.advance(0))).toEqual(['leaseLost', 'acked']);
});

describe.each([
  ['alone', []],
  ['beside a handler', [handler('default', () => {})]],
])('a slow loop, %s', (_, providers) => {
  it('uses no timeout and no attempt for a message that it has not pulled', async () => {
    const { pitstop, tester } = await bootFake({ providers, options: { autoStart: false } });
    await pitstop.storeMany(times(30, (id) => ({ message: { id } })));
    const iterator = pitstop
      .listen({ timeout: '1s', retry: { attempts: 1 } })
      [Symbol.asyncIterator]();
    await pitstop.start();
    const happened = await tester.advance('1m', HELD);
    for (let n = 0; n < 30; n++) {
      const { ack } = await pull(iterator);
      happened.push(...(await tester.advance('900ms', HELD)));
      await ack();
    }
    happened.push(...(await tester.advance('1s')));
    expect(happened).toMatchObject(times(30, () => ({ outcome: 'acked', attempt: 1 })));
  });

  it('still times out on a message that it has pulled', async () => {
    const { pitstop, tester } = await bootFake({ providers });
    const iterator = pitstop.listen({ timeout: '1s' })[Symbol.asyncIterator]();
    await pitstop.store({}, {});
    await tester.advance('1m', HELD);
    await pull(iterator);
    expect(await tester.advance('999ms', HELD)).toEqual([]);
    expect(await tester.advance('1ms', HELD)).toMatchObject([
      { error: { code: 'PITSTOP_TIMEOUT' } },
    ]);
  });
});

it('holds no lease or slot for messages that a slow loop has not pulled, and rotates its topics', async () => {
  const { pitstop, tester, events } = await bootFake();
  const topics = ['a', 'b', 'c'];
  await pitstop.storeMany(times(60, (n) => ({ message: {}, topic: topics[n % 3] })));
  const started = all(events, 'started');
  const iterator = pitstop.listen({ topics })[Symbol.asyncIterator]();
  for (let n = 0; n < 6; n++) {
    const { ack } = await pull(iterator);
    await tester.advance('500ms', HELD);
    expect((await pitstop.list({ state: 'running' })).items).toHaveLength(1);
    await ack();
    await tester.advance(0);
  }
  expect(
    started
      .map(({ topic }) => topic)
      .sort()
      .join(''),
  ).toBe('aabbcc');
});

it.each([
  ['is quick', 1_000, (ack) => ack()],
  ['does not wait for its work', 20, () => {}],
])('claims many messages at once for a loop that %s', async (_, count, work) => {
  const { pitstop, runtime } = await bootFake();
  await pitstop.storeMany(times(count, () => ({ message: {} })));
  const claim = jest.spyOn(runtime.requests.storage, 'claim');
  const iterator = pitstop.listen()[Symbol.asyncIterator]();
  for (let n = 0; n < count; n++) await work((await pull(iterator)).ack);
  expect(claim.mock.calls.length).toBeLessThan(15);
});

it('ends when the app closes', async () => {
  const { pitstop, close } = await bootFake();
  const waiting = pitstop.listen()[Symbol.asyncIterator]().next();
  await close();
  expect(await waiting).toMatchObject({ done: true });
  expect(() => pitstop.listen()).toThrow(/closed/);
});

it('refuses wrong options', async () => {
  const { pitstop } = await bootFake();
  expect(() => pitstop.listen({ topic: 'a' } as any)).toThrow(/Did you mean `topics`/);
  expect(() => pitstop.listen({ topics: 'a' } as any)).toThrow(/`topics` must be a list/);
});
