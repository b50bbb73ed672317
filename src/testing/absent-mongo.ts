import { Logger } from '@nestjs/common';
import mongoose, { type Connection } from 'mongoose';

const WARNING =
  'No MongoDB server answers, so the app boots with a Mongoose connection that is closed. Pitstop ' +
  "needs none under the tester. If the app's own models are used, start a server or override them.";

const { prototype } = mongoose.Connection;
/** How many calls of `compile` are running. Mongoose stays patched until the last has ended. */
let compiling = 0;
let originalAsPromise: Connection['asPromise'];

/**
 * Calls `compile` without letting it wait for an absent MongoDB, which `MongooseModule` would try
 * to reach for minutes. While `compile` runs, a Mongoose connection is closed as soon as all its
 * servers have refused it. A connection that a server accepts is not affected.
 */
export async function withoutWaitingForMongo<T>(compile: () => Promise<T>): Promise<T> {
  compiling++;
  if (compiling === 1) {
    originalAsPromise = Reflect.get(prototype, 'asPromise');
    prototype.asPromise = openOrGiveUp;
  }
  try {
    return await compile();
  } finally {
    compiling--;
    if (compiling === 0) prototype.asPromise = originalAsPromise;
  }
}

async function openOrGiveUp<C extends Connection>(this: C): Promise<C> {
  const opening = originalAsPromise.call(this);
  const client = this.getClient() as mongoose.mongo.MongoClient | undefined;
  const refused = new Promise<'refused'>((resolve) => {
    const failed = new Set<string>();
    client?.on('serverHeartbeatFailed', ({ connectionId }) => {
      failed.add(connectionId);
      if (failed.size >= client.options.hosts.length) resolve('refused');
    });
  });
  if ((await Promise.race([opening, refused])) !== 'refused') return this;

  await client!.close();
  await opening.catch(() => undefined);
  // With these settings a query fails at once, and a model does not wait for its indexes.
  Object.assign(this.config as object, {
    bufferCommands: false,
    autoIndex: false,
    autoCreate: false,
  });
  new Logger('PitstopTester').warn(WARNING);
  return this;
}
