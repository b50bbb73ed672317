import { randomUUID } from 'node:crypto';
import { startLaggingSet, startMongoServer } from './mongo-server.mjs';

const { PITSTOP_TEST_MONGOD: binary, PITSTOP_TEST_MONGO_URI: sharedUri } = process.env;
const NO_MONGOD = 'There is no mongod: call this from a test or hook inside describeMongo.';

export const describeMongo = binary ? describe : describe.skip;

/** A fresh database on the replica set that every suite shares. */
export function mongoUri(): string {
  if (!sharedUri) throw new Error(NO_MONGOD);
  return `${sharedUri}test_${randomUUID().replaceAll('-', '')}`;
}

export type MongoServer = Awaited<ReturnType<typeof startMongoServer>>;

/** A server of the test's own, for outages, failpoints and auth. Standalone by default. */
export function startMongo(options?: Parameters<typeof startMongoServer>[1]): Promise<MongoServer> {
  if (!binary) throw new Error(NO_MONGOD);
  return startMongoServer(binary, options);
}

/** A replica set of the test's own, whose majority writes take `lag` seconds. */
export function startLaggingMongo(lag: number) {
  if (!binary) throw new Error(NO_MONGOD);
  return startLaggingSet(binary, lag);
}
