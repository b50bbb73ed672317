// The real ORMs behind one interface. Each is set up to convert values in an unusual way, on which
// Pitstop must not depend. `open(uri)` gives:
//
// - `root`: the object that would commit by itself.
// - `transaction(work)` and `savepoint(tx, work)`, which roll back if `work` throws.
// - `execute(tx, text)`, which runs raw SQL, and `close()`.
import { PrismaPg } from '@prisma/adapter-pg';
import prisma from '@prisma/client';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import { drizzle as drizzleOnPostgresJs } from 'drizzle-orm/postgres-js';
import { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, PostgresDialect, sql } from 'kysely';
import pg from 'pg';
import postgres from 'postgres';
import { DataSource } from 'typeorm';

/** Every type but text is parsed wrongly, and the server writes bytes in its older format. */
const ODD_POOL = {
  options: '-c bytea_output=escape',
  types: {
    getTypeParser: (oid) => (text) => (oid === pg.types.builtins.TEXT ? text : `<${text}>`),
  },
};

const ignore = () => undefined;

/** `pg` throws from the event loop if nothing listens when a connection is lost. */
const poolOn = (connectionString) =>
  new pg.Pool({ connectionString, ...ODD_POOL })
    .on('error', ignore)
    .on('connect', (client) => client.on('error', ignore));

/** For the ORMs whose callback transactions have no savepoints. */
const rawSavepoint = (execute) => async (tx, work) => {
  await execute(tx, 'SAVEPOINT inner_work');
  await work(tx).catch(async (error) => {
    await execute(tx, 'ROLLBACK TO inner_work');
    throw error;
  });
};

function onDrizzle(db) {
  return {
    root: db,
    transaction: (work) => db.transaction(work),
    savepoint: (tx, work) => tx.transaction(work),
    execute: async (tx, text) => await tx.execute(text),
    close: () => db.$client.end(),
  };
}

export const ORMS = {
  async TypeORM(url) {
    const root = await new DataSource({ type: 'postgres', url, parseInt8: true }).initialize();
    return {
      root,
      transaction: (work) => root.transaction(work),
      savepoint: (manager, work) => manager.transaction(work),
      execute: (manager, text) => manager.query(text),
      close: () => root.destroy(),
    };
  },

  async Prisma(connectionString) {
    const pool = new pg.Pool({ connectionString }).on('error', ignore);
    const root = new prisma.PrismaClient({ adapter: new PrismaPg(pool) });
    const execute = async (tx, text) => await tx.$executeRawUnsafe(text);
    return {
      root,
      // The default limits of a few seconds are too short for a loaded machine.
      transaction: (work) => root.$transaction(work, { maxWait: 60_000, timeout: 60_000 }),
      savepoint: rawSavepoint(execute),
      execute,
      // Prisma never releases a connection that was lost in a transaction, so `end` may hang.
      close: () => root.$disconnect().then(() => void pool.end()),
    };
  },

  'Drizzle on pg': async (uri) => onDrizzle(drizzleOnPg(poolOn(uri))),

  async 'Drizzle on postgres.js'(uri) {
    const options = { transform: postgres.camel, onnotice: ignore };
    return onDrizzle(drizzleOnPostgresJs(postgres(uri, options)));
  },

  async Kysely(uri) {
    const root = new Kysely({
      dialect: new PostgresDialect({ pool: poolOn(uri) }),
      plugins: [new CamelCasePlugin(), new ParseJSONResultsPlugin()],
    });
    const execute = (trx, text) => sql.raw(text).execute(trx);
    return {
      root,
      transaction: (work) => root.transaction().execute(work),
      savepoint: rawSavepoint(execute),
      execute,
      close: () => root.destroy(),
    };
  },
};
