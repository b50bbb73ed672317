import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MemoryStorage } from '../../src/storage/memory/memory.storage.js';
import { MongoStorage } from '../../src/storage/mongo/mongo.storage.js';
import { PostgresStorage } from '../../src/storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../../src/storage/sqlite/sqlite.storage.js';
import type { PitstopStorage } from '../../src/storage/storage.js';
import { describeMongo, mongoStore } from './mongo.js';
import { startPostgres, type PostgresServer } from './postgres.js';
import { describeOn } from './servers.js';

export interface Backend {
  name: string;
  describe: (name: string, body: () => void) => void;
  /** Makes an empty store. Each call of the result is one more unopened client of it. */
  create: () => Promise<() => PitstopStorage>;
}

// A test file gets one folder and one server, each made when it is first needed.
let folder: string | undefined;
let postgres: Promise<PostgresServer> | undefined;

afterAll(async () => {
  if (folder) rmSync(folder, { recursive: true, force: true });
  await (await postgres)?.dispose();
}, 60_000);

/** A file that does not exist yet. */
export function sqlitePath(): string {
  folder ??= mkdtempSync(join(tmpdir(), 'pitstop-sqlite-'));
  return join(folder, `${randomUUID()}.db`);
}

/** This test file's server, and a table that does not exist yet. */
export async function postgresTable(): Promise<{ uri: string; table: string }> {
  const { uri } = await (postgres ??= startPostgres());
  return { uri, table: `test_${randomUUID().replaceAll('-', '')}` };
}

function backend<Place>(
  name: string,
  describe: Backend['describe'],
  empty: () => Place | Promise<Place>,
  client: (place: Place) => PitstopStorage,
): Backend {
  const create = async () => {
    const place = await empty();
    return () => client(place);
  };
  return { name, describe, create };
}

export const backends: Backend[] = [
  backend(
    'memory',
    describeOn('memory'),
    () => new MemoryStorage(),
    (storage) => storage,
  ),
  backend('sqlite', describeOn('sqlite'), sqlitePath, (path) => new SqliteStorage({ path })),
  backend(
    'postgres',
    describeOn('postgres'),
    postgresTable,
    (options) => new PostgresStorage(options),
  ),
  backend(
    'mongo',
    describeMongo,
    mongoStore,
    (uri) => new MongoStorage({ uri, collection: 'pitstop' }),
  ),
];
