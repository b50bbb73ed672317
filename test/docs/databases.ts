import { existsSync } from 'node:fs';
import { getConnectionToken, MongooseModule } from '@nestjs/mongoose';
import pg from 'pg';
import {
  boot,
  bootFake,
  closeApps,
  DAY,
  expectDelivery,
  handler,
  next,
  offsets,
} from '../support/app.js';
import { postgresTable, sqlitePath } from '../support/backends.js';
import { mongoUri } from '../support/mongo.js';
import { environment, printed, type Runs } from './support.js';

const providers = [handler('default', () => {})];
const email = 'new@readers.example';

async function onMongoose(module = {}) {
  const booted = await boot({ imports: [MongooseModule.forRoot(mongoUri())], ...module });
  const connection = booted.app.get(getConnectionToken());
  return { ...booted, connection, users: await connection.createCollection('users') };
}

async function withPool(module, use) {
  const { uri, table } = await postgresTable();
  const pool = new pg.Pool({ connectionString: uri });
  try {
    await use(
      pool,
      await boot({ ...module, options: { type: 'postgres', pool, collection: table } }),
    );
  } finally {
    await closeApps();
    await pool.end();
  }
}

async function topUp({ pitstop, events }) {
  const acked = next(events, 'acked');
  await pitstop.store({ email }, { topic: 'top-up' });
  await acked;
}

export const onMongo: Runs = {
  async 'README 1'(load) {
    const { AppModule } = await load({ 'mongodb://127.0.0.1/app': mongoUri() });
    const [Controller] = Reflect.getMetadata('controllers', AppModule);
    const [{ app, tester }, lines] = [
      await bootFake({ imports: [AppModule], options: null }),
      printed(),
    ];
    for (const user of ['a', 'b']) await app.get(Controller).begin(user);
    await app.get(Controller).cancel('a');
    expect([offsets(await tester.advance('30 days')), lines]).toEqual([
      [14 * DAY],
      ['The trial of b is over'],
    ]);
  },

  async 'handlers 4'(load) {
    const [{ signUp }, { connection, pitstop, users }] = [await load(), await onMongoose()];
    await signUp(connection, pitstop, email);
    expect(await users.countDocuments({ email })).toBe(1);
    expect((await pitstop.list()).items).toMatchObject([{ topic: 'welcome', message: { email } }]);
  },

  async 'handlers 5'(load) {
    const app = await onMongoose({ providers: [(await load()).Credits] });
    await app.users.insertOne({ email });
    await topUp(app);
    expect(await app.users.findOne()).toMatchObject({ credits: 100 });
  },

  async 'importing 1'(load) {
    const [{ importJobs }, { connection, pitstop }] = [await load(), await onMongoose()];
    const job = { name: 'greet', type: 'normal', data: 'hello', nextRunAt: new Date('2100-01-01') };
    await connection.collection('agendaJobs').insertOne(job);
    await importJobs(pitstop, connection);
    expect((await pitstop.list()).items).toMatchObject([
      { topic: 'greet', message: { text: 'hello' } },
    ]);
  },

  async 'reference 1'(load) {
    environment({ MONGODB_URI: mongoUri() });
    await expectDelivery(
      await boot({ imports: [(await load()).AppModule], providers, options: null }),
    );
  },
};

export const onPostgres: Runs = {
  async 'backends 1'(load) {
    environment({ DATABASE_URL: (await postgresTable()).uri });
    const { AppModule, pool } = await load();
    try {
      await expectDelivery(await boot({ imports: [AppModule], providers, options: null }));
    } finally {
      await closeApps();
      await pool.end();
    }
  },

  async 'backends 2'(load) {
    const { placeOrder } = await load();
    await withPool({}, async (pool, { pitstop }) => {
      await pool.query('CREATE TABLE orders (id text PRIMARY KEY)');
      await placeOrder(pool, pitstop, 'a');
      await expect(placeOrder(pool, pitstop, 'a')).rejects.toThrow('duplicate key');
      expect((await pitstop.list()).items).toMatchObject([{ message: { orderId: 'a' } }]);
    });
  },

  async 'handlers 6'(load) {
    await withPool({ providers: [(await load()).Credits] }, async (pool, app) => {
      await pool.query('CREATE TABLE users (email text, credits int)');
      await pool.query('INSERT INTO users VALUES ($1, 0)', [email]);
      await topUp(app);
      expect((await pool.query('SELECT credits FROM users')).rows).toEqual([{ credits: 100 }]);
    });
  },
};

export const onSqlite: Runs = {
  async 'backends 3'(load) {
    const path = sqlitePath();
    const { AppModule } = await load({ "'data/pitstop.db'": JSON.stringify(path) });
    await expectDelivery(await boot({ imports: [AppModule], providers, options: null }));
    expect(existsSync(path)).toBe(true);
  },
};
