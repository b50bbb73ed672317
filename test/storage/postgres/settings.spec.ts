// Tests of settings that the owner of a server, a role, a pool or a table may have chosen.
import pg from 'pg';
import { expectDelivery, handler } from '../../support/app.js';
import { itWithReleases, released } from '../../support/released.js';
import { storeWithPart } from '../sql/long-journals.js';
import { advised, database } from './support.js';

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

describe("a role with only some privileges on another role's tables", () => {
  const keepHistory = '1 day';

  /** Creates all four tables, and gives the role every privilege but those that are revoked. */
  async function lacking(revoked) {
    const { start, admin, name, asRole } = await database();
    const owner = await start({ options: { keepHistory, autoStart: false } });
    await storeWithPart(owner.runtime.requests.storage.backend, 'long', { topic: 'other' });
    await owner.close();
    await admin.query(`
      GRANT USAGE ON SCHEMA public TO ${name}; GRANT ALL ON ALL TABLES IN SCHEMA public TO ${name};
      ${revoked.map((each) => `REVOKE ${each} FROM ${name}`).join(';')}`);
    return { admin, name, start: (given = {}) => start({ pool: asRole, ...given }) };
  }

  it.each([
    [['ALL ON pitstop_history'], ['SELECT, INSERT, UPDATE, DELETE ON "public"."pitstop_history"']],
    [['INSERT ON pitstop_history'], ['INSERT ON "public"."pitstop_history"']],
    [
      ['DELETE ON pitstop', 'ALL ON pitstop_journal'],
      ['DELETE ON "public"."pitstop"', 'SELECT, INSERT, DELETE ON "public"."pitstop_journal"'],
    ],
  ])('cannot boot to deliver without %s, and is told the grant', async (revoked, grants) => {
    const { start, admin, name } = await lacking(revoked);
    const error = await start({ options: { keepHistory } }).catch((thrown) => thrown);
    expect(error.code).toBe('PITSTOP_SETUP');
    expect(advised(error.message)).toBe(grants.map((on) => `GRANT ${on} TO ${name}`).join('; '));

    await admin.query(advised(error.message));
    const app = await start({ options: { keepHistory } });
    await expectDelivery(app);
    await app.runtime.maintenance.scheduler.run(true);
    expect([(await app.pitstop.history()).items.length, app.logs]).toEqual([1, []]);
  });

  it('cannot boot at all with no privilege on the messages', async () => {
    const { start } = await lacking(['ALL ON pitstop']);
    await expect(start({ providers: [] })).rejects.toThrow(
      'GRANT SELECT, INSERT, UPDATE, DELETE ON "public"."pitstop" TO',
    );
  });

  it('delivers with no privilege on a history that it does not keep, and with none to pause', async () => {
    const { start } = await lacking(['ALL ON pitstop_history', 'INSERT, DELETE ON pitstop_meta']);
    await expectDelivery(await start());
  });

  it('delivers if it may only add to the history', async () => {
    const { start, admin } = await lacking(['SELECT, UPDATE, DELETE ON pitstop_history']);
    await expectDelivery(await start({ options: { keepHistory } }));
    expect((await admin.query('SELECT FROM pitstop_history')).rowCount).toBe(1);
  });

  it('can boot only to store, and is refused when it starts to deliver', async () => {
    const { start, admin } = await lacking([
      'DELETE ON pitstop',
      'ALL ON pitstop_history, pitstop_journal',
    ]);
    const storer = await start({ providers: [], options: { keepHistory } });
    await storer.pitstop.store({}, { in: '1h' });
    const providers = [handler('default', () => {})];
    const app = await start({ providers, options: { keepHistory, autoStart: false } });
    await app.pitstop.store({}, { in: '1h' });
    await expect(app.pitstop.runDue()).rejects.toThrow('GRANT DELETE');
    const error = await app.pitstop.start().catch((thrown) => thrown);

    await admin.query(advised(error.message));
    await app.pitstop.start();
    await expectDelivery(app);
  });

  it('is refused when it starts to deliver to a listener', async () => {
    const { start } = await lacking(['ALL ON pitstop_history']);
    const { pitstop } = await start({ providers: [], options: { keepHistory, autoStart: false } });
    pitstop.listen({});
    await expect(pitstop.start()).rejects.toThrow('ON "public"."pitstop_history"');
  });

  it('can boot only to read', async () => {
    const { start } = await lacking(['INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public']);
    const { pitstop } = await start({ providers: [] });
    expect((await pitstop.stats()).topics).toMatchObject([{ topic: 'other' }]);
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
