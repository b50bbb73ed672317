// Plain JavaScript, as it also runs outside Jest's sandbox: in the global setup and package check.
import { randomBytes, randomInt } from 'node:crypto';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { MongoInstance } from 'mongodb-memory-server-core';
import { mongo } from 'mongoose';

const HOST = '127.0.0.1';
const REPLICA_SET = 'pitstop';
const START_TIMEOUT = 60_000;
const ARGS = [
  ...['--wiredTigerCacheSizeGB', '0.25'],
  ...['--setParameter', 'enableTestCommands=1'],
  ...['--setParameter', 'diagnosticDataCollectionEnabled=false'],
  // Without it a replica set member takes 15 seconds to stop.
  ...['--setParameter', 'shutdownTimeoutMillisForSignaledShutdown=0'],
];

/**
 * Starts a mongod on loopback, with failpoints enabled. `stop()` and `restart()` keep its port and
 * data; `dispose()` deletes them. `uri` names no database; with `auth` it holds the credentials of
 * a root user in `admin`.
 *
 * @param {string} binary
 * @param {{ replicaSet?: boolean, auth?: { user: string, pass: string }, joins?: boolean }} [options]
 */
export async function startMongoServer(binary, { replicaSet = false, auth, joins = false } = {}) {
  const dbPath = await mkdtemp(join(tmpdir(), 'pitstop-mongod-'));
  const port = await freePort();
  const args = [...ARGS];
  if (replicaSet) args.push('--replSet', REPLICA_SET);
  if (replicaSet && auth) args.push('--keyFile', await writeKeyFile(dbPath));
  let instance;

  async function start(prepare) {
    instance = await MongoInstance.create({
      binary: { systemBinary: binary },
      instance: { ip: HOST, port, dbPath, args, auth: !!auth, launchTimeout: START_TIMEOUT },
    });
    const client = new mongo.MongoClient(`mongodb://${HOST}:${port}`, { directConnection: true });
    try {
      await prepare(client.db('admin'));
    } finally {
      await client.close();
    }
  }

  async function stop() {
    await instance?.stop();
    instance = undefined;
  }

  async function restart() {
    await stop();
    await start(untilWritable);
  }

  async function dispose() {
    await stop();
    await rm(dbPath, { recursive: true, force: true });
  }

  // The version check only warns that this binary is not the one that the library would download.
  process.env.MONGOMS_SYSTEM_BINARY_VERSION_CHECK = 'false';
  try {
    await start(async (admin) => {
      if (joins) return;
      const members = [{ _id: 0, host: `${HOST}:${port}` }];
      if (replicaSet) await admin.command({ replSetInitiate: { _id: REPLICA_SET, members } });
      await untilWritable(admin);
      if (auth) await admin.command({ createUser: auth.user, pwd: auth.pass, roles: ['root'] });
    });
  } catch (error) {
    await dispose();
    throw error;
  }

  const login = auth ? `${encodeURIComponent(auth.user)}:${encodeURIComponent(auth.pass)}@` : '';
  return { uri: `mongodb://${login}${HOST}:${port}/`, host: HOST, port, stop, restart, dispose };
}

/**
 * Two members, so that a majority is both. The second applies each write `lag` seconds late.
 * `uri` is the primary's, and `secondary` the other's.
 */
export async function startLaggingSet(binary, lag) {
  const [primary, second] = await Promise.all([
    startMongoServer(binary, { replicaSet: true }),
    startMongoServer(binary, { replicaSet: true, joins: true }),
  ]);
  const dispose = () => Promise.all([primary.dispose(), second.dispose()]);
  const client = new mongo.MongoClient(primary.uri, { directConnection: true });
  try {
    const admin = client.db('admin');
    const reconfigure = async (member) => {
      const { config } = await admin.command({ replSetGetConfig: 1 });
      const members = [config.members[0], { _id: 1, host: `${HOST}:${second.port}`, ...member }];
      await admin.command({ replSetReconfig: { ...config, members, version: config.version + 1 } });
    };
    // It gets its vote last: one that joins with a vote does not count until some time later.
    const member = { priority: 0, hidden: true, secondaryDelaySecs: lag };
    await reconfigure({ ...member, votes: 0 });
    await client
      .db('ready')
      .collection('ready')
      .insertOne({}, { writeConcern: { w: 2 } });
    await reconfigure({ ...member, votes: 1 });
    while ((await admin.command({ replSetGetStatus: 1 })).writeMajorityCount < 2) await pause(25);
  } catch (error) {
    await dispose();
    throw error;
  } finally {
    await client.close();
  }
  return { uri: primary.uri, secondary: second.uri, dispose };
}

async function untilWritable(admin) {
  const deadline = performance.now() + START_TIMEOUT;
  while (!(await admin.command({ hello: 1 })).isWritablePrimary) {
    if (performance.now() > deadline) throw new Error('mongod did not become primary');
    await pause(25);
  }
}

async function writeKeyFile(folder) {
  const path = join(folder, 'key');
  await writeFile(path, randomBytes(24).toString('base64'), { mode: 0o600 });
  return path;
}

/** Below the range of outgoing connections, which could take the port while the server is down. */
async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 27_000);
    const free = await new Promise((resolve) => {
      const probe = createServer().once('error', () => resolve(false));
      probe.listen(port, HOST, () => probe.close(() => resolve(true)));
    });
    if (free) return port;
  }
}
