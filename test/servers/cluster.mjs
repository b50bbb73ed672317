import { mongo } from 'mongoose';
import { setTimeout as sleep } from 'node:timers/promises';
import { assemble, createMongod, createMongos } from './mongo-process.mjs';

const MOST_REFUSALS = 200;
const SHARDS = ['left', 'right'];
/**
 * A chunk cannot move back to a shard until that shard has deleted its old copy, and an open cursor
 * delays the deletion. By default, the cursor of a killed client or router stays for half an hour.
 */
const SHARD_PARAMETERS = [
  'orphanCleanupDelaySecs=0',
  'cursorTimeoutMillis=15000',
  'enableTimeoutOfInactiveSessionCursors=true',
];

/** Two shards and a config server, each a replica set of one, and routers. The balancer is off. */
export function startCluster(mongod, { routers: count = 1, parameters = [] } = {}) {
  return assemble(async (started) => {
    const startSet = async (name, role, own) => {
      const member = await started(createMongod(mongod, [role, '--replSet', name], own));
      const members = [{ _id: 0, host: member.address }];
      await member.command({ replSetInitiate: { _id: name, members } });
      await member.writable();
      return { ...member, name, seed: `${name}/${member.address}` };
    };
    const [config, ...shards] = await Promise.all([
      startSet('config', '--configsvr', []),
      ...SHARDS.map((name) => startSet(name, '--shardsvr', [...SHARD_PARAMETERS, ...parameters])),
    ]);
    const routers = await Promise.all(
      Array.from({ length: count }, () => started(createMongos(mongod, config.seed))),
    );
    for (const { seed } of shards) await routers[0].command({ addShard: seed });
    await routers[0].command({ balancerStop: 1 });

    const uri = `mongodb://${routers.map(({ address }) => address).join()}/`;
    const addMember = (name) =>
      started(createMongod(mongod, ['--shardsvr', '--replSet', name], SHARD_PARAMETERS));
    return { uri, shards, routers, addMember };
  });
}

/** Shards a collection of the database in `uri`. */
export async function shard(uri, key = { _id: 'hashed' }, collection = 'pitstop') {
  const client = new mongo.MongoClient(uri);
  try {
    const shardCollection = client.db().collection(collection).namespace;
    await client.db('admin').command({ shardCollection, key });
  } finally {
    await client.close();
  }
}

/**
 * Moves narrow ranges of a hashed collection to the other shard, one after another, until `done`
 * says so. Gives how many it moved.
 */
export async function migrate(uri, done, collection = 'pitstop') {
  const client = new mongo.MongoClient(uri, { useBigInt64: true });
  const { namespace } = client.db().collection(collection);
  const [admin, config] = [client.db('admin'), client.db('config')];
  let moved = 0;
  try {
    const { uuid } = await config.collection('collections').findOne({ _id: namespace });
    const chunks = () => config.collection('chunks').find({ uuid }).sort({ lastmod: 1 }).toArray();
    for (let part = -7n; (await chunks()).length < 8 && part < 8n; part += 2n) {
      await admin.command({ split: namespace, middle: { _id: part * 2n ** 60n } });
    }
    for (let refused = 0; !done(moved);) {
      const all = await chunks();
      const fuller = all.filter(({ shard }) => shard === SHARDS[0]).length * 2 > all.length ? 0 : 1;
      const own = all.filter(({ shard }) => shard === SHARDS[fuller]);
      const { min, max } = own[refused % own.length];
      try {
        await admin.command({ moveRange: namespace, min, max, toShard: SHARDS[1 - fuller] });
        [moved, refused] = [moved + 1, 0];
      } catch (error) {
        // A shard refuses a move while it is busy, or has yet to delete its old copy of the chunk.
        if (++refused === MOST_REFUSALS) throw error;
        await sleep(250);
      }
    }
    return moved;
  } finally {
    await client.close();
  }
}
