import * as v from 'valibot';
import { z } from 'zod';
import { defineTopic, PitstopValidationError } from '../../src/index.js';
import { batchHandler, bootFake, handler, outcomes } from '../support/app.js';
import { RETRY, stepsHandler } from '../features/support.js';

async function start(topic, more = []) {
  const seen = [];
  const providers = [handler(topic, (message) => void seen.push(message)), ...more];
  return { seen, ...(await bootFake({ providers, options: { retry: RETRY } })) };
}

describe.each([
  [
    'zod',
    z.strictObject({
      items: z.array(z.string().transform(Number)),
      by: z.string().default('post'),
    }),
  ],
  [
    'valibot',
    v.strictObject({
      items: v.array(v.pipe(v.string(), v.transform(Number))),
      by: v.optional(v.string(), 'post'),
    }),
  ],
])('a topic with a strict schema of %s', (_, schema) => {
  const topic = defineTopic('order', schema);

  it('stores the message as given, and gives the handler the output', async () => {
    const { pitstop, tester, seen } = await start(topic);
    const { id } = await pitstop.store({ items: ['7'] }, { topic, in: '1s' });
    expect((await pitstop.get(id)).message).toEqual({ id, items: ['7'] });
    await tester.advance('1s');
    expect(seen).toEqual([{ items: [7], by: 'post' }]);
  });

  it('refuses an invalid message, with the path of each issue', async () => {
    const { pitstop } = await start(topic);
    const refusal = pitstop.store({ items: ['1', 2], by: 3 }, { topic });
    await expect(refusal).rejects.toThrow(PitstopValidationError);
    await expect(refusal).rejects.toThrow(/"order": `message.items\[1\]`: .+; `message.by`: /);
    await expect(pitstop.store({ id: 'mine', items: [] }, { topic })).rejects.toThrow(/id/);
    const entries = [{ items: [] }, {}].map((message) => ({ message, topic }));
    await expect(pitstop.storeMany(entries)).rejects.toThrow('Entry 1 of storeMany');
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('makes an invalid message dead if it was stored by the name of the topic', async () => {
    const { pitstop, tester, seen } = await start(topic);
    await pitstop.store({ items: 'many' }, { topic: 'order' });
    expect(await tester.advance(0)).toMatchObject([
      { outcome: 'dead', error: { message: expect.stringContaining('`message.items`') } },
    ]);
    expect(seen).toEqual([]);
  });
});

describe('an asynchronous schema', () => {
  let isDown = false;
  const isKnown = async (user) => {
    if (isDown) throw new Error('The directory is down');
    return user !== 'nobody';
  };
  const topic = defineTopic(
    'greet',
    v.objectAsync({ user: v.pipeAsync(v.string(), v.checkAsync(isKnown, 'is unknown')) }),
  );
  afterEach(() => (isDown = false));

  it('is awaited by a store, which keeps its order with later ones', async () => {
    const { pitstop } = await start(topic);
    await expect(pitstop.store({ user: 'nobody' }, { topic })).rejects.toThrow('is unknown');
    await expect(pitstop.store({ user: 'nobody' }, { topic, in: 'soon' })).rejects.toThrow('soon');
    await Promise.all([pitstop.store({ id: 'a', user: 'ann' }, { topic }), pitstop.remove('a')]);
    expect((await pitstop.list()).items).toEqual([]);
  });

  it('only nacks a delivery by throwing', async () => {
    const { pitstop, tester, seen } = await start(topic);
    await pitstop.store({ user: 'ann' }, { topic, in: '1s' });
    isDown = true;
    expect(outcomes(await tester.advance('1s'))).toEqual(['nacked']);
    isDown = false;
    await tester.advance('1m');
    expect(seen).toEqual([{ user: 'ann' }]);
  });

  it('fails only the invalid message of a batch, whose order it keeps', async () => {
    const batches = [];
    const providers = [batchHandler(topic, (items) => batches.push(items.map((i) => i.message)))];
    const { pitstop, tester } = await bootFake({ providers });
    await pitstop.storeMany(
      ['ann', 'nobody', 'bob'].map((user, id) => ({ message: { user }, id, topic: 'greet' })),
    );
    expect(outcomes(await tester.advance(0))).toEqual(['acked', 'dead', 'acked']);
    expect(batches).toEqual([[{ user: 'ann' }, { user: 'bob' }]]);
  });
});

it('a schema that changes its input changes nothing that is stored', async () => {
  const addOne = (message: any) => (message.list.push(1), message);
  const topic = defineTopic('list', z.preprocess(addOne, z.object({ list: z.array(z.number()) })));
  const { pitstop, tester, seen } = await start(topic);
  await pitstop.store({ list: [] }, { topic });
  await tester.advance(0);
  expect(seen).toEqual([{ list: [1] }]);
});

it('a schema checks children, and its topic works wherever a name does', async () => {
  const topic = defineTopic('part', z.object({ n: z.number() }));
  const parent = stepsHandler(({ children }) => children('all', [{ topic, message: { n: '1' } }]));
  const { pitstop, tester } = await start(topic, [parent]);
  await pitstop.pause(topic);
  await pitstop.store({ n: 1 }, { topic });
  await pitstop.store({}, { topic: 'flow' });
  expect(await tester.advance(0)).toMatchObject([
    { topic: 'flow', outcome: 'dead', error: { message: expect.stringContaining('`message.n`') } },
  ]);
  expect(await pitstop.removeMany({ topic })).toBe(1);
});

it('a topic with only a type validates nothing, and changes nothing', async () => {
  const topic = defineTopic<{ to: string }>('mail');
  const { pitstop, tester, seen } = await start(topic);
  const message = { id: 'a', constructor: 1, at: new Date(0), bytes: Buffer.from('a') };
  await pitstop.store(message, { topic });
  await tester.advance(0);
  expect(seen).toEqual([message]);
});

it('`defineTopic` refuses `undefined`, and an object that is no schema', () => {
  expect(() => defineTopic('x', undefined)).toThrow('a circular import');
  expect(() => defineTopic('x', { parse() {} } as any)).toThrow('or a Standard Schema');
});
