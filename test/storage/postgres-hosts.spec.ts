import { UnrecoverableError } from '../../src/index.js';
import { boot, closeApps, each, handler, holding, next, times } from '../support/app.js';
import { postgresTable } from '../support/backends.js';
import { released } from '../support/released.js';
import { closeAfterEach } from './helpers.js';

const { poolOf, later } = closeAfterEach();

async function place(config = {}) {
  const { uri, table } = await postgresTable();
  const pool = poolOf({ connectionString: uri, ...config });
  later(closeApps);
  const rows = async (text, values = []) => (await pool.query(text, values)).rows;
  return { uri, table, pool, rows, options: { type: 'postgres', uri, collection: table } };
}

describe('the schema', () => {
  async function schemas() {
    const { uri, table, rows, options } = await place();
    const start = (query, more = {}, library = undefined) =>
      boot({ library, options: { ...options, uri: uri + query, ...more } });
    const where = async () =>
      (await rows('SELECT schemaname FROM pg_tables WHERE tablename = $1 ORDER BY 1', [table])).map(
        ({ schemaname }) => schemaname,
      );
    return { start, where, rows };
  }

  it('in the URI keeps two apps apart, and the option wins over it', async () => {
    const { start, where } = await schemas();
    const [live, staging] = [
      await start('?schema=live'),
      await start('?sslmode=disable&schema=staging'),
    ];
    await start('?schema=live', { schema: 'Odd "one"' });
    await live.pitstop.store({ id: 'a' }, { in: '1h' });
    expect(await staging.pitstop.get('a')).toBeNull();
    expect(await where()).toEqual(['Odd "one"', 'live', 'staging']);
  });

  it('in the URI leaves a released store where it is, and says how to move it', async () => {
    const { start, where, rows } = await schemas();
    await rows('CREATE SCHEMA moved');
    const old = await start('?schema=moved', {}, released);
    await old.pitstop.store({ id: 'a' }, { in: '1h' });
    await old.close();

    const first = await start('?schema=moved');
    expect(await first.pitstop.get('a')).not.toBeNull();
    await first.close();
    await rows(/run: (.*;)/.exec(first.logs[0])[1]);

    const second = await start('?schema=moved');
    expect(await second.pitstop.get('a')).not.toBeNull();
    expect([await where(), second.logs]).toEqual([['moved'], []]);
  });

  it('is set up again if it is dropped under the app', async () => {
    const { options, rows } = await place();
    const providers = [handler('a', () => {}, { every: '1h' })];
    const { events, pitstop } = await boot({
      options: { ...options, schema: 'gone', loopTime: 50 },
      providers,
    });
    await Promise.all([next(events, 'stored'), rows('DROP SCHEMA gone CASCADE')]);
    expect(await pitstop.get('pitstop:schedule:a')).not.toBeNull();
  });
});

describe('a store of the released version', () => {
  const LAST_BUT_ONE = { cron: '0 0 L-1 * *' };
  async function releasedStore() {
    const made = await place();
    await (await boot({ library: released, options: made.options })).close();
    return made;
  }

  it('delivers while a transaction holds up its extension, and then takes the new format', async () => {
    const { options, pool, table } = await releasedStore();
    const client = await pool.connect();
    await client.query(`BEGIN; LOCK ${table} IN ROW EXCLUSIVE MODE`);
    const { pitstop, events } = await boot({ options, providers: [handler('default', () => {})] });
    const storing = pitstop.store({ id: 'new' }, LAST_BUT_ONE);
    await Promise.all([each(events, 'acked', ['plain']), pitstop.store({ id: 'plain' }, {})]);
    await client.query('COMMIT').finally(() => client.release());
    await storing;
    await Promise.all([each(events, 'acked', ['new']), pitstop.runNow('new')]);
  });

  it('says what to run, to a role that may not extend it', async () => {
    const { options, rows, table, uri } = await releasedStore();
    await rows(
      `CREATE ROLE guest LOGIN PASSWORD 'guest'; GRANT ALL ON ${table}, ${table}_meta TO guest`,
    );
    const { pitstop } = await boot({
      options: { ...options, uri: uri.replace(/\/\/.*@/, '//guest:guest@') },
    });
    await pitstop.store({}, { in: '1h' });
    const error = await pitstop.store({}, LAST_BUT_ONE).catch((thrown) => thrown);
    await rows(/Run: (.*)/.exec(error.message)[1]);
    await pitstop.store({}, LAST_BUT_ONE);
    expect((await pitstop.list()).items).toHaveLength(2);
  });
});

describe('a transactional handler', () => {
  async function start(handle, { max = 10, ...more }: any = {}) {
    const { pool, table, rows } = await place({ max });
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

  it.each([1, 3, 10])('has its effect once, whatever fails first, on a pool of %d', async (max) => {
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
  });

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

  it('keeps a short lease by renewing it, and is undone by a remove', async () => {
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

  it('may edit its own schedule, which then goes on from its occurrence', async () => {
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
