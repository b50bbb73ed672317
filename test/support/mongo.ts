import { randomUUID } from 'node:crypto';
import { shard } from '../servers/cluster.mjs';
import { startLaggingSet, startMongoServer } from '../servers/mongo.mjs';
import { describeIf, describeOn, servers } from './servers.js';

export const describeMongo = describeOn('mongo');
/** For what a standalone server cannot do. */
export const describeReplicated = describeIf(servers.mongod && servers.shape !== 'standalone');

/** A fresh database on the MongoDB that every suite shares, or on another. */
export function mongoUri(server: string = servers.mongoUri): string {
  return `${server}test_${randomUUID().replaceAll('-', '')}`;
}

/** The same, with Pitstop's collection sharded if that MongoDB is a cluster. */
export async function mongoStore(): Promise<string> {
  const uri = mongoUri();
  if (servers.shape === 'sharded') await shard(uri);
  return uri;
}

export type MongoServer = Awaited<ReturnType<typeof startMongoServer>>;

/** A server of the test's own, for outages, failpoints and auth. Standalone by default. */
export function startMongo(options?: Parameters<typeof startMongoServer>[1]): Promise<MongoServer> {
  return startMongoServer(servers.mongod.path, options);
}

/** A replica set of the test's own, whose majority writes take `lag` seconds. */
export function startLaggingMongo(lag: number) {
  return startLaggingSet(servers.mongod.path, lag);
}
