import { MongoClient } from 'mongodb';
import { shard, startCluster } from '../../test/servers/cluster.mjs';
import { findProgram } from '../../test/servers/programs.mjs';
import { cpuOf } from './cpu.mjs';

/** Two shards behind one router. Each database has its messages sharded on a hashed id. */
export async function startSharded() {
  const { path, version } = await findProgram('mongod');
  const cluster = await startCluster(path);
  const client = await MongoClient.connect(cluster.uri);
  let databases = 0;
  return {
    version: `MongoDB ${version}`,
    async createDatabase() {
      const db = client.db(`bench${++databases}`);
      const uri = cluster.uri + db.databaseName;
      await shard(uri);
      return {
        uri,
        drop: () => db.dropDatabase(),
        cpu: () => cpuOf('mongod', 'mongos'),
        routerCpu: () => cpuOf('mongos'),
      };
    },
  };
}
