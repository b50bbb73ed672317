import { drizzle } from 'drizzle-orm/node-postgres';
import pg from 'pg';

export { sql } from 'drizzle-orm';

const ignore = () => undefined;

/**
 * Returns the option `transactions` for Drizzle. Of the ORMs, it is the one that lets a handler go
 * on using a transaction that has ended.
 */
export function drizzleTransactions(connectionString) {
  // A connection that a fault has silenced is never released, so the pool needs some to spare.
  const pool = new pg.Pool({ connectionString, max: 40, connectionTimeoutMillis: 5_000 });
  pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
  const db = drizzle(pool);
  return { run: (work) => db.transaction(work) };
}
