// Boots an app on each real database, with helpers that lock records or make it refuse writes.
import Sqlite from 'better-sqlite3';
import { bootOnMongo } from '../storage/mongo/support.js';
import { closeAfterEach } from '../storage/helpers.js';
import { boot } from '../support/app.js';
import { postgresTable, sqlitePath } from '../support/backends.js';
import { describeMongo } from '../support/mongo.js';

export const { later, poolOf } = closeAfterEach();

/** What a row of the id 'bad' looks like after each kind of write, with `$` for the row. */
const SQL_WRITES = {
  store: 'TRUE',
  claim: '$.token IS NOT NULL',
  nack: '$.last_error IS NOT NULL',
};
const MONGO_WRITES = {
  store: {},
  claim: { token: { $exists: true } },
  nack: { lastError: { $exists: true } },
};

async function mongo(module) {
  const app = await bootOnMongo(module);
  const validate = (validator) => app.connection.db.command({ collMod: 'pitstop', validator });
  return {
    ...app,
    refuse: (write) => validate({ $nor: [{ _id: /^bad/, ...MONGO_WRITES[write] }] }),
    allow: () => validate({}),
    async begin() {
      const session = await app.connection.startSession();
      session.startTransaction();
      const end = (step) => () => session[step]().then(() => session.endSession());
      return { session, commit: end('commitTransaction'), rollBack: end('abortTransaction') };
    },
  };
}

async function postgres({ options = {}, pool: config = {}, ...module }) {
  const { uri, table } = await postgresTable();
  const [pool, admin] = [{ ...config }, {}].map((own) => poolOf({ connectionString: uri, ...own }));
  const app = await boot({
    ...module,
    options: { ...options, type: 'postgres', pool, collection: table },
  });
  return {
    ...app,
    pool,
    admin,
    table,
    refuse: (write) =>
      admin.query(`
        CREATE FUNCTION ${table}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused'; END $$;
        CREATE TRIGGER refuse BEFORE ${write === 'ack' ? 'DELETE' : 'INSERT OR UPDATE'} ON ${table}
        FOR EACH ROW WHEN (${condition(write)}) EXECUTE FUNCTION ${table}()`),
    allow: () => admin.query(`DROP TRIGGER refuse ON ${table}`),
    async begin() {
      const session = await admin.connect();
      later(() => session.release(true));
      await session.query('BEGIN');
      const end = (statement) => () => session.query(statement);
      return { session, commit: end('COMMIT'), rollBack: end('ROLLBACK') };
    },
  };
}

async function sqlite({ options = {}, ...module }) {
  const path = sqlitePath();
  const app = await boot({ ...module, options: { ...options, type: 'sqlite', path } });
  const file = new Sqlite(path);
  later(() => file.close());
  return {
    ...app,
    file,
    refuse: async (write) =>
      file.exec(`
        CREATE TRIGGER refuse BEFORE ${{ store: 'INSERT', ack: 'DELETE' }[write] ?? 'UPDATE'} ON pitstop
        WHEN ${condition(write)} BEGIN SELECT raise(ABORT, 'refused'); END`),
    allow: async () => file.exec('DROP TRIGGER refuse'),
  };
}

function condition(write) {
  if (write === 'ack') return "OLD.id LIKE 'bad%'";
  return `NEW.id LIKE 'bad%' AND ${SQL_WRITES[write].replace('$', 'NEW')}`;
}

export const places = {
  mongo: { name: 'MongoDB', describe: describeMongo, start: mongo },
  postgres: { name: 'PostgreSQL', describe, start: postgres },
  sqlite: { name: 'SQLite', describe, start: sqlite },
} as Record<string, any>;

export const entries = (ids, options = {}) => ids.map((id) => ({ message: { id }, ...options }));
