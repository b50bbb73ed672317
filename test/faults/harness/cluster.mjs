import { migrate, shard, startCluster } from '../../servers/cluster.mjs';
import { findProgram } from '../../servers/programs.mjs';
import { CLIENT_OPTIONS, connectHarness, SERVER_PARAMETERS } from './mongo-client.mjs';
import { Network } from './network.mjs';

/** Two shards of one member each, behind two routers. */
export async function startShardedCluster() {
  const { path, version } = await findProgram('mongod');
  const cluster = await startCluster(path, { routers: 2, parameters: SERVER_PARAMETERS });
  const network = new Network();
  const hosts = await Promise.all(cluster.routers.map(({ port }) => network.front(port)));
  const uriOf = (name) => `mongodb://${hosts.join()}/${name}?${CLIENT_OPTIONS}`;
  await shard(uriOf('probe'));
  const { close, ...client } = await connectHarness(uriOf);
  let database;

  return {
    ...client,
    description: `MongoDB ${version}, two shards and two routers`,
    network,
    shards: cluster.shards,
    routers: cluster.routers,
    async createDatabase(name) {
      await shard((database = uriOf(name)));
      return client.createDatabase(name);
    },
    migrate: (done) => migrate(database, done),
    async dispose() {
      await close();
      await cluster.dispose();
      network.close();
    },
  };
}
