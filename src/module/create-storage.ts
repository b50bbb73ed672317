import type { Connection } from 'mongoose';
import { MemoryStorage } from '../storage/memory/memory.storage.js';
import { MongoStorage } from '../storage/mongo/mongo.storage.js';
import { PostgresStorage } from '../storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../storage/sqlite/sqlite.storage.js';
import type { PitstopStorage } from '../storage/storage.js';
import type { PitstopOptions } from './options.js';

/** The backend that the options name. It connects to nothing until it is opened. */
export function createStorage(options: PitstopOptions, borrow: () => Connection): PitstopStorage {
  const { collection = 'pitstop', dbName, user, pass, authSource } = options;
  if (options.storage) return options.storage;
  switch (options.type ?? 'mongo') {
    case 'memory':
      return new MemoryStorage();
    case 'sqlite':
      return new SqliteStorage({ path: options.path!, table: collection });
    case 'postgres':
      return new PostgresStorage({ uri: options.uri, pool: options.pool, table: collection });
    case 'mongo': {
      const uri = mongoUri(options);
      if (uri === undefined) return new MongoStorage({ borrow, collection });
      return new MongoStorage({ uri, dbName, user, pass, authSource, collection });
    }
  }
}

function mongoUri({ uri, host, port = 27017, hosts }: PitstopOptions): string | undefined {
  if (hosts) return `mongodb://${hosts.join(',')}/`;
  if (!host) return uri;
  const bareIpv6 = host.includes(':') && !host.startsWith('[');
  return `mongodb://${bareIpv6 ? `[${host}]` : host}:${port}/`;
}
