import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { NOW, putOf, record, TOPIC } from '../../../src/testing/conformance/records.js';
import { startPostgresServer } from '../../servers/postgres.mjs';
import { boot, closeApps, expectDelivery, handler } from '../../support/app.js';
import { describePgBouncer, pooled } from '../../support/postgres.js';
import { servers } from '../../support/servers.js';
import { closeAfterEach, watching } from '../helpers.js';

const { later, opened, poolOf } = closeAfterEach();

describePgBouncer('behind PgBouncer', () => {
  let server;
  beforeAll(async () => (server = await startPostgresServer(servers.postgres)));
  afterAll(() => server?.dispose());

  async function through(options) {
    const { uri, dispose } = await pooled(server.uri, options);
    later(() => closeApps().then(dispose));
    return uri;
  }

  it.each([1, 3])(
    'in transaction mode, Pitstop leaves no LISTEN or setting on any of the %d server connections',
    async (size) => {
      const uri = await through({ size });
      const pool = poolOf({ connectionString: uri });
      const onEach = async (text) => {
        const clients = await Promise.all(Array.from({ length: size }, () => pool.connect()));
        for (const client of clients) await client.query('BEGIN');
        const results = await Promise.all(clients.map((client) => client.query(text)));
        for (const client of clients) await client.query('COMMIT').then(() => client.release());
        return results.flatMap(({ rows }) => rows);
      };
      await onEach("SET statement_timeout = '7min'");

      expect(await watching(await opened(new PostgresStorage({ uri }))).ended).toBe('resolved');
      expect(await onEach('SELECT pg_listening_channels()')).toEqual([]);
      for (const row of await onEach('SHOW statement_timeout'))
        expect(row.statement_timeout).toBe('7min');
    },
  );

  it('in transaction mode, the leasing loop finds what another process stores', async () => {
    const options = { type: 'postgres', uri: await through({}) };
    const consumer = await boot({ options, providers: [handler('default', () => {})] });
    await expectDelivery(consumer, (await boot({ options })).pitstop);
    expect(consumer.logs).toEqual([]);
  });

  it('in session mode, wake-ups arrive', async () => {
    const storage = await opened(new PostgresStorage({ uri: await through({ mode: 'session' }) }));
    const watch = watching(storage);
    later(watch.stop);
    expect(await watch.next()).toEqual({});
    await storage.put([putOf(record('a'))], NOW);
    expect(await watch.next()).toEqual({ topic: TOPIC, visibleAt: NOW });
  });

  it('in statement mode, the boot fails and names the setting to change', async () => {
    const options = { type: 'postgres', uri: await through({ mode: 'statement' }) };
    await expect(boot({ options })).rejects.toMatchObject({
      code: 'PITSTOP_SETUP',
      message: expect.stringContaining('`pool_mode` to transaction or session'),
    });
  });
});
