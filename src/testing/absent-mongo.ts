import { Logger } from '@nestjs/common';
import mongoose, { type Connection } from 'mongoose';

const WARNING =
  'No MongoDB server answers, so the app boots with a Mongoose connection that is closed. Pitstop ' +
  "needs none under the tester. If the app's own models are used, start a server or override them.";

const { prototype } = mongoose.Connection;
let compiling = 0;
let asPromise: Connection['asPromise'];

/**
 * `MongooseModule` would try for minutes to reach a server that is not there. While `compile` runs,
 * a connection that its servers refuse is given up instead. One that they accept is untouched.
 */
export async function withoutWaitingForMongo<T>(compile: () => Promise<T>): Promise<T> {
  if (compiling++ === 0) {
    asPromise = Reflect.get(prototype, 'asPromise');
    prototype.asPromise = openOrGiveUp;
  }
  try {
    return await compile();
  } finally {
    if (--compiling === 0) prototype.asPromise = asPromise;
  }
}

async function openOrGiveUp<C extends Connection>(this: C): Promise<C> {
  const opening = asPromise.call(this);
  const client = this.getClient() as mongoose.mongo.MongoClient | undefined;
  const refused = new Promise<'refused'>((resolve) => {
    const failed = new Set<string>();
    client?.on('serverHeartbeatFailed', ({ connectionId }) => {
      if (failed.add(connectionId).size >= client.options.hosts.length) resolve('refused');
    });
  });
  if ((await Promise.race([opening, refused])) !== 'refused') return this;

  await client!.close();
  await opening.catch(() => undefined);
  // So that a query fails at once, and a model waits for no index.
  Object.assign(this.config as object, {
    bufferCommands: false,
    autoIndex: false,
    autoCreate: false,
  });
  new Logger('PitstopTester').warn(WARNING);
  return this;
}
