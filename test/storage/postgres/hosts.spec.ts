import { boot, closeApps, each, handler, next } from '../../support/app.js';
import { postgresTable } from '../../support/backends.js';
import { describeWithReleases, itWithReleases, released } from '../../support/released.js';
import { closeAfterEach } from '../helpers.js';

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

  it('named in the URI keeps two apps apart, and the `schema` option overrides it', async () => {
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

  itWithReleases(
    'named in the URI does not move the tables of 0.1.0, and a warning says how to move them',
    async () => {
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
    },
  );

  it('is created again if it is dropped while the app runs', async () => {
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

describeWithReleases('a table that 0.1.0 created', () => {
  const LAST_BUT_ONE = { cron: '0 0 L-1 * *' };
  async function releasedStore() {
    const made = await place();
    await (await boot({ library: released, options: made.options })).close();
    return made;
  }

  it('serves plain messages while a transaction blocks its extension, and newer formats afterwards', async () => {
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

  it('can be extended with the statements in the error that a role without the privilege gets', async () => {
    const { options, rows, table, uri } = await releasedStore();
    await rows(
      `CREATE ROLE guest LOGIN PASSWORD 'guest'; GRANT ALL ON ${table}, ${table}_meta TO guest`,
    );
    const { pitstop } = await boot({
      options: { ...options, uri: uri.replace(/\/\/.*@/, '//guest:guest@') },
    });
    await pitstop.store({}, { in: '1h' });
    const error = await pitstop.store({}, LAST_BUT_ONE).catch((thrown) => thrown);
    for (const statement of /one by one: (.*)/.exec(error.message)[1].split(';'))
      await rows(statement);
    await pitstop.store({}, LAST_BUT_ONE);
    expect((await pitstop.list()).items).toHaveLength(2);
  });
});
