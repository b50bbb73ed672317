// Tests of settings that the owner of a server, a role, a pool or a table may have chosen.
import pg from 'pg';
import { boot, closeApps, expectDelivery, handler } from '../../support/app.js';
import { postgresTable } from '../../support/backends.js';
import { itWithReleases, released } from '../../support/released.js';
import { closeAfterEach } from '../helpers.js';

const { later, poolOf } = closeAfterEach();
const providers = [handler('default', () => {})];

/** Creates a database, and a role with the same name that has no privilege in it yet. */
async function database(options = '') {
  const { uri: server, table: name } = await postgresTable();
  const postgres = poolOf({ connectionString: server });
  await postgres.query(`CREATE DATABASE ${name} ${options}`);
  await postgres.query(`CREATE ROLE ${name}`);
  const uri = new URL(name, server).href;
  const admin = poolOf({ connectionString: uri });
  await admin.query('REVOKE ALL ON SCHEMA public FROM PUBLIC');
  const start = ({ pool: config = {}, options = {}, ...module }: any = {}) => {
    const pool = poolOf({ connectionString: uri, ...config });
    later(closeApps);
    return boot({ providers, ...module, options: { type: 'postgres', pool, ...options } });
  };
  return { name, admin, start, asRole: { options: `-c role=${name}` } };
}

const advised = (text) => /run: (.*)/i.exec(text)[1];

describe('where default privileges grant new tables to the roles of HTTP visitors', () => {
  async function likeSupabase(grantee) {
    const place = await database();
    await place.admin.query(`
      DO $$ BEGIN CREATE ROLE anon; CREATE ROLE authenticated; EXCEPTION WHEN duplicate_object THEN END $$;
      GRANT USAGE ON SCHEMA public TO PUBLIC;
      ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO ${grantee}, ${place.name}`);
    const reads = (role, table) =>
      place.admin.query(`SET LOCAL ROLE ${role}; SELECT FROM ${table}`).then(
        () => true,
        (error) => (expect(error.code).toBe('42501'), false),
      );
    const readers = async () => {
      const roles = [];
      for (const role of ['anon', 'authenticated', place.name]) {
        if ((await reads(role, 'pitstop')) || (await reads(role, 'pitstop_meta'))) roles.push(role);
      }
      return roles;
    };
    return { ...place, readers };
  }

  it.each(['anon, authenticated', 'PUBLIC'])(
    'new tables are revoked from %s, and from no other role',
    async (grantee) => {
      const { start, readers, name } = await likeSupabase(grantee);
      expect([(await start()).logs, await readers()]).toEqual([[], [name]]);
    },
  );

  itWithReleases(
    'existing tables keep their grants, and a warning says how to revoke them',
    async () => {
      const { start, readers, name, admin } = await likeSupabase('anon, authenticated');
      await start({ library: released });
      const { logs } = await start();
      expect(logs).toEqual([expect.stringContaining('is open to "anon" and "authenticated"')]);
      expect(await readers()).toHaveLength(3);

      await admin.query(advised(logs[0]));
      expect([(await start()).logs, await readers()]).toEqual([[], [name]]);
    },
  );
});

describe('a role that lacks the privilege', () => {
  it.each([
    ['to use the schema', '', {}, false],
    ['to create in the schema', 'GRANT USAGE ON SCHEMA public TO PUBLIC', {}, false],
    ['to create the schema', '', { schema: 'Odd "one"' }, false],
    ["to use another role's tables", 'GRANT USAGE ON SCHEMA public TO PUBLIC', {}, true],
  ])('%s is told the grant that lets it boot', async (_, before, options, exists) => {
    const { start, admin, asRole } = await database();
    await admin.query(before);
    if (exists) await (await start()).close();
    const error = await start({ pool: asRole, options }).catch((thrown) => thrown);
    expect(error.code).toBe('PITSTOP_SETUP');

    await admin.query(advised(error.message));
    await expectDelivery(await start({ pool: asRole, options }));
  });
});

describe('a setting that cannot be overridden', () => {
  it.each([
    ['UNLOGGED', 'ALTER TABLE pitstop SET UNLOGGED'],
    ['`autovacuum`', 'ALTER TABLE pitstop SET (autovacuum_enabled = off)'],
    ['row-level security', 'ALTER TABLE pitstop ENABLE ROW LEVEL SECURITY'],
    ['`array_nulls`', 'ALTER DATABASE $ SET array_nulls = off'],
    ['`default_transaction_read_only`', 'ALTER DATABASE $ SET default_transaction_read_only = on'],
  ])('causes a warning: %s', async (warning, change) => {
    const { start, admin, name, asRole } = await database();
    await (await start()).close();
    await admin.query(`
      GRANT USAGE ON SCHEMA public TO ${name}; GRANT ALL ON pitstop, pitstop_meta TO ${name};
      ${change.replace('$', name)}`);
    const { logs } = await start({ pool: asRole, options: { autoStart: false } });
    expect(logs).toEqual([expect.stringContaining(warning)]);
  });

  it('causes a warning: an encoding other than UTF8', async () => {
    const { start } = await database("ENCODING 'LATIN1' TEMPLATE template0");
    const app = await start();
    await expectDelivery(app);
    expect(app.logs).toEqual([expect.stringContaining('`server_encoding`')]);
  });

  itWithReleases.each([
    ['`default_transaction_read_only`', { options: '-c default_transaction_read_only=on' }],
    ['`binary`', { binary: true }],
  ])(
    'fails the first boot with an error that names it, if 0.1.0 failed with it too: %s',
    async (name, pool) => {
      const { start } = await database();
      await expect(start({ pool })).rejects.toThrow(name);
      const onReleased = async () => {
        const { pitstop } = await start({ pool, library: released });
        await pitstop.store({ id: 'a' }, { in: '1h' });
        expect((await pitstop.get('a')).message).toEqual({ id: 'a' });
      };
      await expect(onReleased()).rejects.toThrow();
    },
  );
});

it("disables a role's timeouts on the connection that listens, and on no other", async () => {
  const { start, admin } = await database();
  const pool = { options: '-c idle_session_timeout=1h -c statement_timeout=1h' };
  const listeners = [];
  class Client extends pg.Client {
    query(...args: any[]): any {
      if (String(args[0]).startsWith('LISTEN')) listeners.push(this);
      return (super.query as any)(...args);
    }
  }
  const app = await start({ pool: { ...pool, Client }, options: { loopTime: '1 day' } });
  while (listeners.length === 0) await admin.query('SELECT 1');
  const show = async (on) => (await on.query('SHOW idle_session_timeout')).rows[0];
  expect(await show(listeners[0])).toEqual({ idle_session_timeout: '0' });
  expect(await show(app.runtime.settings.options.pool)).toEqual({
    idle_session_timeout: '1h',
  });
});
