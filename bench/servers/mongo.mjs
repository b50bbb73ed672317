import { setTimeout as sleep } from 'node:timers/promises';
import { BSON, MongoClient } from 'mongodb';
import { launch } from '../../test/servers/launch.mjs';
import { temporaryFolder } from '../../test/servers/owned.mjs';
import { HOST, reservePort } from '../../test/servers/port.mjs';
import { findProgram } from '../../test/servers/programs.mjs';
import { cpuOf } from './cpu.mjs';
import { startRelay } from './distance.mjs';

async function startMember() {
  const { path } = await findProgram('mongod');
  const [port, folder] = [await reservePort(), temporaryFolder('bench')];
  const args = ['--replSet', 'bench', '--bind_ip', HOST, '--port', port];
  await launch(path, [...args, '--dbpath', folder], { folder, ready: 'Waiting for connections' });
  return port;
}

/**
 * A replica set, by default of one member. A majority write waits for the journal. If it is
 * `distant`, each round trip of a contender takes about 2 ms more.
 */
export async function startMongo({ members: length = 1, distant = false } = {}) {
  const ports = [];
  while (ports.length < length) ports.push(await startMember());
  const host = `${HOST}:${ports[0]}`;
  const members = ports.map((port, _id) => ({
    _id,
    host: `${HOST}:${port}`,
    priority: _id === 0 ? 1 : 0,
  }));
  // A driver that discovered the replica set would go around the relay.
  const [entry, topology] = distant
    ? [`${HOST}:${await startRelay(ports[0])}`, 'directConnection=true']
    : [host, 'replicaSet=bench'];

  // With no heartbeats, so that the requests counted are the contender's.
  const client = await MongoClient.connect(`mongodb://${host}`, {
    directConnection: true,
    serverMonitoringMode: 'poll',
    heartbeatFrequencyMS: 2 ** 30,
  });
  const admin = (command) => client.db('admin').command(command);
  await admin({ replSetInitiate: { _id: 'bench', members } });
  while (!(await admin({ hello: 1 })).isWritablePrimary) await sleep(50);

  let [databases, ownRequests] = [0, 0];
  let ownBytes = 0;
  /** The bytes that the server has sent to its clients, without its answers to this function. */
  async function bytesRead() {
    const status = await admin({ serverStatus: 1 });
    ownRequests++;
    const sent = status.network.bytesOut - ownBytes;
    ownBytes += BSON.calculateObjectSize(status);
    return sent;
  }
  return {
    version: `MongoDB ${(await admin({ buildInfo: 1 })).version}`,
    createDatabase() {
      const db = client.db(`bench${++databases}`);
      return {
        uri: `mongodb://${entry}/${db.databaseName}?${topology}&w=majority`,
        drop: () => db.dropDatabase(),
        cpu: () => cpuOf('mongod'),
        requests: async () =>
          (await admin({ serverStatus: 1 })).network.numRequests - ++ownRequests,
        bytesRead,
        write: () => db.collection('bare').insertOne({}, { writeConcern: { w: 'majority' } }),
        checkpoint: () => admin({ fsync: 1 }),
        profile: (work) => profile(db, work),
      };
    },
  };
}

/** What the server's profiler says of each operation in `db` during `work`. */
async function profile(db, work) {
  const log = db.collection('system.profile');
  await log.drop();
  await db.createCollection(log.collectionName, { capped: true, size: 2 ** 28 });
  await db.command({ profile: 2 });
  try {
    await work();
  } finally {
    await db.command({ profile: 0 });
  }
  return log.find({}, { projection: { execStats: 0 } }).toArray();
}
