import type pg from 'pg';
import { Countdown } from '../../../src/core/deadline.js';
import { PitstopValidationError, UnrecoverableError } from '../../../src/index.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import {
  ack,
  HOURLY,
  idsOf,
  LATER,
  leaseOf,
  nack,
  NOW,
  putOf,
  record,
} from '../../../src/testing/conformance/records.js';
import { boot, closeApps, each, handler, holding, next, times } from '../../support/app.js';
import { postgresTable } from '../../support/backends.js';
import { itDirect } from '../../support/postgres.js';
import { claimAll, closeAfterEach, watching } from '../helpers.js';

const { opened, later, poolOf } = closeAfterEach();

describe('a session', () => {
  let storage: PostgresStorage;
  let pool: pg.Pool;
  let session: pg.PoolClient;
  const stored = async () => storage.list({ idPrefix: '', limit: 9 }, NOW);

  beforeEach(async () => {
    const { uri, table } = await postgresTable();
    storage = await opened(new PostgresStorage({ uri, table }));
    pool = poolOf({ connectionString: uri });
    session = await pool.connect();
    later(() => session.release(true));
  });

  it.each(['COMMIT', 'ROLLBACK'])(
    'hides each kind of write from others until it ends with %s',
    async (end) => {
      const before = [record('a'), record('b', { schedule: HOURLY }), record('d')];
      const after = [record('a'), { ...before[1]!, payload: { new: true } }, record('c')];
      await storage.put(
        before.map((one) => putOf(one)),
        NOW,
      );

      await session.query('BEGIN');
      await storage.put(
        after.map((one) => putOf(one)),
        NOW,
        session,
      );
      expect(await storage.remove(['d'], session)).toEqual([true]);
      expect(await stored()).toEqual(before);
      await session.query(end);
      expect(await stored()).toEqual(end === 'COMMIT' ? after : before);
    },
  );

  itDirect('wakes watchers at its commit, and not before', async () => {
    const watch = watching(storage);
    later(watch.stop);
    await watch.next();
    await session.query('BEGIN');
    await storage.put([putOf(record('a', { topic: 'inside' }))], NOW, session);
    await storage.put([putOf(record('b', { topic: 'outside' }))], NOW);
    await session.query('COMMIT');
    expect([(await watch.next()).topic, (await watch.next()).topic]).toEqual(['outside', 'inside']);
  });

  itDirect('commits at once outside a transaction, whatever its search_path', async () => {
    await session.query('SET search_path = tenant');
    await storage.put([putOf(record('a'))], NOW, session);
    expect(idsOf(await stored())).toEqual(['a']);
  });

  itDirect('blocks no claim, and blocks only the ack of a record that it has locked', async () => {
    await storage.put([putOf(record('a')), putOf(record('b'))], NOW);
    const [a, b] = await claimAll(storage);
    await storage.put([putOf(record('c')), putOf(record('d'))], NOW);
    const next = record('a', { dueAt: LATER });
    await session.query('BEGIN');
    await storage.put([putOf(next), putOf(record('c'))], NOW, session);
    expect(idsOf(await claimAll(storage))).toEqual(['d']);

    const watch = watching(storage);
    later(watch.stop);
    await watch.next();
    const settled = storage.settle([ack(a!), nack(b!)]);
    await watch.next();
    expect(await storage.held([leaseOf(a!), leaseOf(b!)])).toEqual([true, false]);

    // This would deadlock, if the batch had kept its lock on "b" while it waits for "a".
    await storage.remove(['b'], session);
    await session.query('COMMIT');
    expect(await settled).toEqual([true, true]);
    expect(await storage.get('a')).toEqual(next);
  });

  it('blocks only its locked record in a batch of acks, and the retried ack keeps its new version', async () => {
    await storage.put(
      ['a', 'b', 'c'].map((id) => putOf(record(id))),
      NOW,
    );
    const [a, b, c] = await claimAll(storage);
    const next = record('a', { dueAt: LATER });
    await session.query('BEGIN');
    await storage.put([putOf(next)], NOW, session);

    const acks = [ack(a!), ack(b!), ack({ ...c!, token: 'old' })];
    const deadline = new Countdown({ length: 30_000, lockWait: 30 });
    await expect(deadline.run(() => storage.settle(acks, deadline))).rejects.toMatchObject({
      hindrance: 'locked',
      results: [undefined, true, false],
    });
    await session.query('COMMIT');
    expect(await storage.settle([acks[0]!, acks[2]!])).toEqual([true, false]);
    expect(await stored()).toEqual([next, c]);
  });

  it('must be a pg client', async () => {
    for (const wrong of [pool, {}, { query() {} }, 'client', null]) {
      await expect(storage.put([putOf(record('a'))], NOW, wrong)).rejects.toThrow(/a pg client/);
      await expect(storage.remove(['a'], wrong)).rejects.toThrow(PitstopValidationError);
    }
    expect(await stored()).toEqual([]);
  });
});

describe('a transactional handler', () => {
  async function start(handle, { max = 10, ...more }: any = {}) {
    const { uri, table } = await postgresTable();
    const pool = poolOf({ connectionString: uri, max });
    later(closeApps);
    const rows = async (text) => (await pool.query(text)).rows;
    await rows(`CREATE TABLE ${table}_effects (id text)`);
    const work = async (message, context) => {
      await context.session.query(`INSERT INTO ${table}_effects VALUES ($1)`, [context.id]);
      return handle(message, context);
    };
    const app = await boot({
      options: { type: 'postgres', pool, collection: table, retry: { delay: 1 } },
      providers: [handler('default', work, { transactional: true, ...more })],
    });
    const effects = async () => (await rows(`SELECT id FROM ${table}_effects`)).map(({ id }) => id);
    return { ...app, effects };
  }

  it.each([1, 3, 10])(
    'commits its writes once after failed attempts, on a pool of %d',
    async (max) => {
      const { pitstop, events, effects } = await start(
        async (_, { attempt, session }) => {
          if (attempt === 1) throw new Error('No luck');
          if (attempt === 2) await session.query('SELECT 1/0').catch(() => undefined);
        },
        { max },
      );
      const ids = times(12, (n) => `m${n}`);
      await Promise.all([
        each(events, 'acked', ids),
        pitstop.storeMany(ids.map((id) => ({ message: { id } }))),
      ]);
      expect((await effects()).sort()).toEqual(ids.sort());
      expect((await pitstop.list()).items).toEqual([]);
    },
  );

  it('cannot write after its timeout', async () => {
    const held = holding();
    const { pitstop, events, effects } = await start(held.handle, {
      timeout: 300,
      retry: { attempts: 1 },
    });
    await Promise.all([next(events, 'dead'), pitstop.store({}, {})]);
    await expect(held.calls[0].context.session.query('COMMIT')).rejects.toThrow();
    expect(await effects()).toEqual([]);
  });

  it('keeps a short lease by renewing it, and is rolled back if its message is removed', async () => {
    const held = holding();
    const { pitstop, events, effects, runtime } = await start(held.handle, { lockTime: '2s' });
    const { storage } = runtime.requests;
    const renew = storage.renew.bind(storage);
    const renewed = new Promise((resolve) => {
      storage.renew = (...args) => renew(...args).then((result) => (resolve(result), result));
    });
    await pitstop.store({ id: 'a' }, {});
    expect(await renewed).toEqual([true]);
    await Promise.all([next(events, 'leaseLost'), pitstop.remove('a')]);
    held.calls[0].finish();
    await pitstop.stop();
    expect(await effects()).toEqual([]);
  });

  it('may edit its own schedule, which then continues from the current occurrence', async () => {
    const from = new Date();
    const { pitstop, events, effects } = await start(async (_, { session, attempt }) => {
      if (attempt > 1) throw new UnrecoverableError();
      await pitstop.store({ id: 'a' }, { every: '2h', start: from, session });
    });
    await Promise.all([
      next(events, 'acked'),
      pitstop.store({ id: 'a' }, { every: '1h', start: from }),
    ]);
    expect(await pitstop.get('a')).toMatchObject({
      state: 'scheduled',
      dueAt: new Date(+from + 7_200_000),
    });
    expect(await effects()).toEqual(['a']);
  });
});
