import { startMongo } from './mongo.mjs';
import { startPostgres } from './postgres.mjs';
import { startRedis } from './redis.mjs';
import { startSharded } from './sharded.mjs';
import { startSqlite } from './sqlite.mjs';

/**
 * Each gives `{ version, createDatabase() }`, or throws `Unavailable`. A database is
 * `{ uri, drop() }`, and may have `loaded()`, to call after a backlog is stored, `requests()`,
 * `cpu()`, and `write()`, which is one bare durable write.
 */
const starters = {
  mongo: startMongo,
  'mongo-three': () => startMongo({ members: 3 }),
  'mongo-distant': () => startMongo({ distant: true }),
  sharded: startSharded,
  redis: () => startRedis('always'),
  'redis-everysec': () => startRedis('everysec'),
  postgres: startPostgres,
  sqlite: startSqlite,
};

const started = {};

/** Starts a server on first use. It ends with this process. */
export const server = (name) => (started[name] ??= starters[name]());
