import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { mongo } from 'mongoose';
import { findMongod, HOW_TO_SUPPLY_MONGOD } from '../../../scripts/mongod.mjs';
import { end, own, temporaryFolder } from './owned.mjs';
import { HOST, reservePort } from './port.mjs';
import { eventually } from './wait.mjs';

const NAME = 'faults';
/** The defaults are 10 and 2 seconds: a failover would take most of a run. */
const ELECTIONS = { electionTimeoutMillis: 2_000, heartbeatIntervalMillis: 500 };
const PARAMETERS = [
  // Until then, the transaction of a killed worker holds its locks. The default is 60.
  'transactionLifetimeLimitSeconds=4',
  'diagnosticDataCollectionEnabled=false',
];
/** Shorter than an outage, so that calls reject as well as wait. */
const CLIENT_OPTIONS = 'serverSelectionTimeoutMS=3000';

/** Three mongod processes on loopback. */
export async function startReplicaSet() {
  const binary = await findMongod();
  if (!binary) throw new Error(`There is no mongod. ${HOW_TO_SUPPLY_MONGOD}`);
  const members = await Promise.all([0, 1, 2].map(() => createMember(binary)));
  const hosts = members.map(({ host }) => host);
  const uriOf = (name) => `mongodb://${hosts.join()}/${name}?replicaSet=${NAME}&${CLIENT_OPTIONS}`;

  const each = (step) => Promise.all(members.map(step));
  const primary = () =>
    eventually('a primary and two secondaries', async () => {
      const hellos = await each((member) => member.command({ hello: 1 }));
      const secondaries = hellos.filter((hello) => hello.secondary);
      return secondaries.length === 2 && members.find((_, at) => hellos[at].isWritablePrimary);
    });

  await each((member) => member.start());
  const config = { _id: NAME, members: hosts.map((host, _id) => ({ _id, host })) };
  await members[0].command({ replSetInitiate: { ...config, settings: ELECTIONS } });
  const { version } = await (await primary()).command({ buildInfo: 1 });
  const client = await new mongo.MongoClient(uriOf('probe'), { w: 'majority' }).connect();
  const probe = () => client.db().collection('probes').insertOne({});

  return {
    description: `MongoDB ${version}, three members, election timeout ${ELECTIONS.electionTimeoutMillis} ms`,
    primary,
    writable: () => eventually('a majority write', probe),
    crash: () => each((member) => member.crash()),
    start: () => each((member) => member.start()),
    createDatabase: async (name) => ({ borrow: uriOf(name), options: {} }),
    async counters(name) {
      const read = () => client.db(name).collection('counters').find().toArray();
      return (await eventually('the counters', read)).map(({ _id, count }) => ({ id: _id, count }));
    },
    async dispose() {
      await client.close();
      await each((member) => member.dispose());
    },
  };
}

async function createMember(binary) {
  const [folder, port] = [temporaryFolder('mongod'), await reservePort()];
  const host = `${HOST}:${port}`;
  const args = [
    ...['--replSet', NAME, '--bind_ip', HOST, '--port', String(port), '--nounixsocket'],
    ...['--dbpath', folder, '--logpath', join(folder, 'log'), '--logappend'],
    ...['--wiredTigerCacheSizeGB', '0.25', '--oplogSize', '1024'],
    ...PARAMETERS.flatMap((parameter) => ['--setParameter', parameter]),
  ];
  const client = new mongo.MongoClient(
    `mongodb://${host}/?directConnection=true&${CLIENT_OPTIONS}`,
  );
  const command = (body) => client.db('admin').command(body);
  let child;

  return {
    host,
    command,
    async start() {
      child = own(spawn(binary, args, { stdio: 'ignore' }));
      await eventually(`mongod on ${host}`, () => command({ ping: 1 }));
    },
    crash: () => end(child),
    dispose: () => client.close().then(() => end(child)),
  };
}
