// The examples of the ORMs' guides. They run with the other tests of ORMs, which load those anyway.
import { environment, type Runs } from '../docs/support.js';
import { boot, closeApps, next } from '../support/app.js';
import { postgresTable } from '../support/backends.js';
import { rowsOf } from './rows.js';

/** Gives the example a database with no orders, and returns a function that reads them. */
async function withOrders() {
  const { uri } = await postgresTable();
  const query = (text) => rowsOf(uri, text);
  await query(`DROP TABLE IF EXISTS orders, pitstop, pitstop_meta;
    CREATE TABLE orders (id text PRIMARY KEY, confirmed boolean NOT NULL DEFAULT false)`);
  environment({ DATABASE_URL: uri });
  return () => query('SELECT * FROM orders');
}

function placesAnOrder(close: (example) => Promise<unknown>): Runs[string] {
  return async (load) => {
    const orders = await withOrders();
    const example = await load();
    try {
      const { app, events, pitstop } = await boot({ imports: [example.AppModule], options: null });
      await Promise.all([next(events, 'acked'), app.get(example.Orders).place('a')]);
      // The insert fails, and the message rolls back with it.
      await pitstop.stop();
      await expect(app.get(example.Orders).place('a')).rejects.toThrow();
      expect((await pitstop.list()).items).toEqual([]);
      expect(await orders()).toEqual([{ id: 'a', confirmed: true }]);
    } finally {
      await closeApps();
      await close(example);
    }
  };
}

export const ormGuides: Runs = {
  'typeorm 1': placesAnOrder(({ dataSource }) => dataSource.destroy()),
  'prisma 1': placesAnOrder(({ prisma }) => prisma.$disconnect()),
  'drizzle 1': placesAnOrder(({ db }) => db.$client.end()),
  'kysely 1': placesAnOrder(({ db }) => db.destroy()),
  'orms 1': placesAnOrder(({ dataSource }) => dataSource.destroy()),

  async 'orms 2'(load) {
    const orders = await withOrders();
    const { placeOrder, sql } = await load();
    const { pitstop } = await boot({
      options: { type: 'postgres', uri: process.env.DATABASE_URL },
    });
    await placeOrder(pitstop, 'a');
    await expect(placeOrder(pitstop, 'a').finally(() => sql.end())).rejects.toThrow('duplicate');
    expect((await pitstop.list()).items).toMatchObject([{ message: { order: 'a' } }]);
    expect(await orders()).toHaveLength(1);
  },
};
