import { join } from 'node:path';
import { removeFolder, temporaryFolder } from '../../test/servers/owned.mjs';

export async function startSqlite() {
  const { default: Database } = await import('better-sqlite3');
  const memory = new Database(':memory:');
  const version = memory.prepare('select sqlite_version()').pluck().get();
  memory.close();
  return {
    version: `SQLite ${version}`,
    createDatabase() {
      const folder = temporaryFolder('bench');
      return { uri: join(folder, 'bench.sqlite'), drop: () => removeFolder(folder) };
    },
  };
}
