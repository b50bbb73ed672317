import { MemoryStorage, UnrecoverableError } from '../../../src/index.js';
import { aborted, boot, bootFake, deferred, handler, holding } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, delayAnswer, stepsHandler } from '../support.js';
import { rawStores } from './raw-store.js';

const FILTERS = {
  tag: (tenant) => ({ tag: `tenant:${tenant}` }),
  key: (tenant) => ({ key: `key:${tenant}` }),
  idPrefix: (tenant) => ({ idPrefix: `${tenant}:` }),
};
const secretOf = (tenant) => `SECRET-OF-${tenant}`;
const countOf = (text, part) => text.split(part).length - 1;

/** Handlers that put a message's secret into everything that Pitstop can keep. */
function handlers() {
  const die = ({ secret }) => Promise.reject(new UnrecoverableError(`Bounced: ${secret}`));
  const flow = async ({ step, children, sleep, progress }, { secret, sleeps }) => {
    await progress(secret);
    await step('long', () => secret + ' '.repeat(40_000));
    await step('in the journal table', () => secret);
    const entries = ['dies', 'returns'].map((topic) => ({ topic, message: { secret } }));
    await children('all', entries);
    if (sleeps) await sleep('later', '1 day');
  };
  return [
    stepsHandler(flow),
    stepsHandler(flow, { subscriber: 'flow' }, 'event'),
    handler('event', die, { subscriber: 'mail', onDead: 'unhandled' }),
    handler('dies', die, { onDead: 'returns' }),
    handler('returns', (message) => message),
  ];
}

/** Stores one of each kind of message that can have a key, or else of every kind. */
async function storeAll(pitstop, tenant, isKeyed) {
  const secret = secretOf(tenant);
  const keyed = [
    { topic: 'event' },
    { topic: 'event', message: { secret, sleeps: true } },
    { topic: 'dies' },
    { topic: 'returns', keepResult: '1 day' },
    { topic: 'returns', oncePer: '1 day' },
    { topic: 'returns', in: '1 day' },
  ].map((entry) => ({ ...entry, key: `key:${tenant}` }));
  const unkeyed = [
    { topic: 'flow' },
    { topic: 'flow', message: { secret, sleeps: true } },
    { topic: 'dies', every: '30s' },
    { topic: 'event', every: '50s' },
  ];
  const shared = { message: { secret }, headers: { secret }, tags: [`tenant:${tenant}`] };
  const entries = isKeyed ? keyed : [...keyed, ...unkeyed];
  await pitstop.storeMany(entries.map((own, n) => ({ ...shared, id: `${tenant}:${n}`, ...own })));
  if (!isKeyed) await pitstop.notify(`${tenant}:7`, 'unread', secret);
}

for (const backend of backends) {
  backend.describe(`purge on ${backend.name}`, () => {
    it('leaves nothing of a tenant by any filter, and takes nothing from the others', async () => {
      const { connect, dump } = await rawStores[backend.name]();
      const { pitstop, storage, pass } = await bootFleet({ create: () => connect }, handlers, {
        options: { keepHistory: '1 day' },
      });
      const tenants = { tag: 'a', key: 'b', idPrefix: 'c' };
      for (const tenant of ['a', 'b', 'c', 'cc']) await storeAll(pitstop, tenant, tenant === 'b');
      await pass('1m');
      await pass();

      const kept = countOf(await dump(), secretOf('cc'));
      for (const [by, tenant] of Object.entries(tenants)) {
        const tag = `tenant:${tenant}`;
        const expected = {
          messages: (await pitstop.list({ tag })).items.length,
          history: (await pitstop.history({ tag, limit: 1_000 })).items.length,
        };
        expect(expected.history).toBeGreaterThan(10);
        expect(await pitstop.purge(FILTERS[by](tenant))).toEqual(expected);
        expect((await dump()).replaceAll(secretOf('cc'), '')).not.toContain(secretOf(tenant));
        expect(await storage.get(`${tenant}:4`)).toBeNull();
      }
      expect(countOf(await dump(), secretOf('cc'))).toBe(kept);
    });
  });
}

describe('purge', () => {
  it('aborts a running message, which then leaves no row in any process', async () => {
    const held = holding();
    const fleet = await bootFleet(backends[0], () => [handler('default', held.handle)], {
      options: { keepHistory: '1h' },
    });
    const other = await fleet.join([]);
    await fleet.store([
      { id: 'a', tags: ['a'] },
      { id: 'b', tags: ['b'] },
    ]);
    await fleet.pass();
    expect(await fleet.pitstop.purge({ tag: 'a' })).toEqual({ messages: 1, history: 0 });
    expect(await aborted(held.calls[0].context.signal)).toMatchObject({
      code: 'PITSTOP_LEASE_LOST',
    });
    await other.pitstop.purge({ tag: 'b' });
    for (const call of held.calls) call.finish('secret');
    await fleet.pass('1m');
    expect((await fleet.pitstop.history()).items).toEqual([]);
  });

  it('waits for the row and the children that another process is writing', async () => {
    const { connect, dump } = await rawStores.memory();
    const storage = connect();
    const options = { storage, keepHistory: '1h' };
    const flow = ({ children }, message) => children('all', [{ topic: 'unhandled', message }]);
    const [purged, blocked] = [deferred(), [deferred(), deferred()]];
    const holdBack = (target, step, gate, matches) => {
      const write = target[step].bind(target);
      target[step] = async (items, ...rest) => {
        if (matches(items[0])) await (gate.resolve(), purged.promise);
        return write(items, ...rest);
      };
    };
    holdBack(storage, 'put', blocked[0], ({ record }) => record.topic === 'unhandled');
    holdBack(storage.history, 'add', blocked[1], () => true);
    await boot({ options, providers: [stepsHandler(flow), handler('default', () => 1)] });
    const { pitstop } = await boot({ options });
    const entry = { message: { secret: 'SECRET' }, tags: ['t'] };
    await pitstop.storeMany([entry, { ...entry, topic: 'flow' }]);
    await Promise.all(blocked.map(({ promise }) => promise));

    const deleting = delayAnswer(storage, 'removeMany', ({ state }) => !state);
    const purging = pitstop.purge({ tag: 't' });
    await deleting.applied;
    deleting.release();
    purged.resolve();
    await purging;
    expect(await dump()).not.toContain('SECRET');
  });

  it.each([
    ['removed', (pitstop) => pitstop.remove('a')],
    ['replaced by one without the tag', (pitstop) => pitstop.store({}, { id: 'a', in: '1h' })],
  ])('gets no row afterwards from a run whose message was %s just before', async (_, end) => {
    const options = { storage: new MemoryStorage(), keepHistory: '1h' };
    const held = holding();
    const worker = await boot({ options, providers: [handler('default', held.handle)] });
    const { pitstop } = await boot({ options });
    await pitstop.store({}, { id: 'a', tags: ['t'] });
    const call = await held.call(0);
    await end(pitstop);
    await pitstop.purge({ tag: 't' });
    call.finish('secret');
    await worker.pitstop.stop();
    expect((await pitstop.history()).items).toEqual([]);
  });

  it.each([
    [undefined, 'exactly one of'],
    [{}, 'exactly one of'],
    [{ tag: 't', key: 'k' }, 'exactly one of'],
    [{ tag: undefined }, 'would match every message'],
    [{ idPrefix: '' }, 'would match every message'],
    [{ key: null }, 'cannot be a `key`'],
    [{ topic: 'default' }, 'exactly one of `tag`, `key` and `idPrefix`; got "topic"'],
    [{ idPrefix: 'pit' }, 'only your own ids'],
  ])('refuses the filter %j, and deletes nothing', async (filter, text) => {
    const { pitstop } = await bootFake({ providers: [handler('default', () => 1)] });
    await pitstop.store({}, { id: 'pit', in: '1h', key: 'k', tags: ['t'] });
    await expect(pitstop.purge(filter)).rejects.toThrow(text);
    expect(await pitstop.get('pit')).not.toBeNull();
  });
});
