import { bootFake, handler, HELD, outcomes, times } from '../support/app.js';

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

it('takes a nack as a throw, and only the first answer', async () => {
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

it('on stop waits for what was pulled, and gives back the rest untried', async () => {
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

it('after a break gives back what was never answered', async () => {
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
