import { createMongod } from '../../servers/mongo-process.mjs';
import { findProgram } from '../../servers/programs.mjs';
import { eventually } from '../../servers/wait.mjs';
import { CLIENT_OPTIONS, connectHarness, SERVER_PARAMETERS } from './mongo-client.mjs';
import { Network } from './network.mjs';

const NAME = 'faults';
/** The defaults are 10 and 2 seconds: a failover would take most of a run. */
const ELECTIONS = { electionTimeoutMillis: 2_000, heartbeatIntervalMillis: 500 };
const ARGS = ['--replSet', NAME, '--oplogSize', '1024'];

/** Three mongod processes. Each is known by its relay's address, to its peers as to clients. */
export async function startReplicaSet() {
  const { path, version } = await findProgram('mongod');
  const network = new Network();
  const create = () => createMongod(path, ARGS, SERVER_PARAMETERS);
  const members = await Promise.all([create(), create(), create()]);
  const each = (step) => Promise.all(members.map(step));
  const hosts = await each(({ port }) => network.front(port));
  const uriOf = (name) => `mongodb://${hosts.join()}/${name}?replicaSet=${NAME}&${CLIENT_OPTIONS}`;

  const primaryAmong = async (some) => {
    const hellos = await Promise.all(some.map((member) => member.command({ hello: 1 })));
    const secondaries = hellos.filter((hello) => hello.secondary);
    const primary = some.find((_, at) => hellos[at].isWritablePrimary);
    return secondaries.length === some.length - 1 && primary;
  };
  const primary = (some = members) =>
    eventually('a primary and its secondaries', () => primaryAmong(some));

  await each((member) => member.start());
  const config = { _id: NAME, members: hosts.map((host, _id) => ({ _id, host })) };
  await members[0].command({ replSetInitiate: { ...config, settings: ELECTIONS } });
  await primary();
  const { close, ...client } = await connectHarness(uriOf);

  return {
    ...client,
    description: `MongoDB ${version}, three members, election timeout ${ELECTIONS.electionTimeoutMillis} ms`,
    network,
    members,
    primary,
    crash: () => each((member) => member.crash()),
    start: () => each((member) => member.start()),
    async dispose() {
      await close();
      await each((member) => member.dispose());
      network.close();
    },
  };
}
