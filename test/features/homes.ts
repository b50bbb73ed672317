import { bootOnMongo } from '../storage/mongo/support.js';
import { closeAfterEach } from '../storage/helpers.js';
import { boot } from '../support/app.js';
import { postgresTable } from '../support/backends.js';

const { poolOf } = closeAfterEach();

/** `count` writes an effect in a session, and `counted` reads them all. */
export const HOMES = {
  async mongo(module) {
    const app = await bootOnMongo(module);
    const effects = await app.connection.db.createCollection('effects');
    return {
      ...app,
      another: (own = {}) => bootOnMongo({ uri: app.uri, ...own }),
      transaction: (work) => app.connection.transaction(work),
      count: (id, session) => effects.insertOne({ id }, { session }),
      counted: async () => (await effects.find().toArray()).map(({ id }) => id).sort(),
    };
  },
  async postgres({ options = {}, ...module }) {
    const { uri, table } = await postgresTable();
    const pool = poolOf({ connectionString: uri });
    await pool.query(`CREATE TABLE ${table}_effects (id text)`);
    const place = { type: 'postgres', uri, collection: table };
    return {
      ...(await boot({ ...module, options: { ...options, ...place } })),
      another: (own: any = {}) => boot({ ...own, options: { ...own.options, ...place } }),
      async transaction(work) {
        const session = await pool.connect();
        await session.query('BEGIN');
        try {
          await work(session);
          await session.query('COMMIT');
        } finally {
          // Closing it rolls back whatever is left.
          session.release(true);
        }
      },
      count: (id, session) => session.query(`INSERT INTO ${table}_effects VALUES ($1)`, [id]),
      counted: async () =>
        (await pool.query(`SELECT id FROM ${table}_effects`)).rows.map(({ id }) => id).sort(),
    };
  },
};
