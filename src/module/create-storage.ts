import type { Connection } from 'mongoose';
import { show } from '../core/message/show.js';
import { MemoryStorage } from '../storage/memory/memory.storage.js';
import { MongoStorage } from '../storage/mongo/mongo.storage.js';
import { PostgresStorage } from '../storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../storage/sqlite/sqlite.storage.js';
import type { PitstopStorage } from '../storage/storage.js';
import type { PitstopOptions } from './options.js';

/** Creates the backend that the options name. It does not connect until it is opened. */
export function createStorage(options: PitstopOptions, borrow: () => Connection): PitstopStorage {
  const { collection = 'pitstop', dbName, user, pass, authSource } = options;
  if (options.storage) return options.storage;
  switch (options.type ?? 'mongo') {
    case 'memory':
      return new MemoryStorage();
    case 'sqlite':
      return new SqliteStorage({ path: options.path!, table: collection });
    case 'postgres':
      return new PostgresStorage({
        uri: options.uri,
        pool: options.pool,
        schema: options.schema,
        table: collection,
      });
    case 'mongo': {
      const uri = mongoUri(options);
      if (uri === undefined) return new MongoStorage({ borrow, collection });
      return new MongoStorage({ uri, dbName, user, pass, authSource, collection });
    }
  }
}

/** Whether the options leave Pitstop to use a connection of the app's `MongooseModule`. */
export function borrowsConnection(options: PitstopOptions): boolean {
  const isMongo = !options.storage && (options.type ?? 'mongo') === 'mongo';
  return isMongo && mongoUri(options) === undefined;
}

/** Describes the backend for the log. It leaves out the server's address, which may be secret. */
export function describeStorage(options: PitstopOptions, storage: PitstopStorage): string {
  const name = show(options.collection ?? 'pitstop');
  if (storage instanceof MemoryStorage) return 'memory';
  if (options.storage) return `the backend ${show(storage.constructor?.name)}`;
  if (options.type === 'sqlite') return `SQLite, in the file ${show(options.path)}`;
  return options.type === 'postgres'
    ? `PostgreSQL, in the table ${name}`
    : `MongoDB, in the collection ${name}`;
}

function mongoUri({ uri, host, port = 27017, hosts }: PitstopOptions): string | undefined {
  if (hosts) return `mongodb://${hosts.join(',')}/`;
  if (!host) return uri;
  const bareIpv6 = host.includes(':') && !host.startsWith('[');
  return `mongodb://${bareIpv6 ? `[${host}]` : host}:${port}/`;
}
