import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { assemble, createMongod } from './mongo-process.mjs';
import { HOST } from './port.mjs';
import { eventually } from './wait.mjs';

const NAME = 'pitstop';

/**
 * One mongod, standalone by default. `uri` names no database; with `auth` it holds the credentials
 * of a root user in `admin`.
 *
 * @param {string} mongod
 * @param {{ replicaSet?: boolean, auth?: { user: string, pass: string } }} [options]
 */
export function startMongoServer(mongod, { replicaSet = false, auth } = {}) {
  const args = (folder) => [
    ...(replicaSet ? ['--replSet', NAME] : []),
    ...(auth ? ['--auth'] : []),
    ...(replicaSet && auth ? ['--keyFile', writeKeyFile(folder)] : []),
  ];
  return assemble(async (started) => {
    const { address, port, command, start, stop, writable } = await started(
      createMongod(mongod, args),
    );
    const members = [{ _id: 0, host: address }];
    if (replicaSet) await command({ replSetInitiate: { _id: NAME, members } });
    await writable();
    if (auth) await command({ createUser: auth.user, pwd: auth.pass, roles: ['root'] });

    const login = auth ? `${encodeURIComponent(auth.user)}:${encodeURIComponent(auth.pass)}@` : '';
    const restart = () => stop().then(start).then(writable);
    return { uri: `mongodb://${login}${address}/`, host: HOST, port, stop, restart };
  });
}

/**
 * Two members, so that a majority is both. The second applies each write `lag` seconds late.
 * `uri` is the primary's, and `secondary` the other's.
 */
export function startLaggingSet(mongod, lag) {
  return assemble(async (started) => {
    const start = () => started(createMongod(mongod, ['--replSet', NAME]));
    const [primary, second] = await Promise.all([start(), start()]);
    const members = [{ _id: 0, host: primary.address }];
    await primary.command({ replSetInitiate: { _id: NAME, members } });
    await primary.writable();
    await addVoter(primary, second, { hidden: true, secondaryDelaySecs: lag });
    return { uri: `mongodb://${primary.address}/`, secondary: `mongodb://${second.address}/` };
  });
}

/** It gets its vote last: one that joins with a vote does not count until some time later. */
export async function addVoter(primary, { address: host }, settings = {}) {
  const { config } = await primary.command({ replSetGetConfig: 1 });
  const reconfigure = (votes) => {
    const members = [...config.members, { _id: config.members.length, host, priority: 0 }];
    Object.assign(members.at(-1), settings, { votes });
    return primary.command({ replSetReconfig: { ...config, members, version: ++config.version } });
  };
  await reconfigure(0);
  const writeConcern = { w: config.members.length + 1, wtimeout: 50_000 };
  await primary.command({ appendOplogNote: 1, data: {}, writeConcern });
  await reconfigure(1);
  await eventually('the new vote to count', async () => {
    const { votingMembersCount } = await primary.command({ replSetGetStatus: 1 });
    return votingMembersCount > config.members.length;
  });
}

function writeKeyFile(folder) {
  const path = join(folder, 'key');
  writeFileSync(path, randomBytes(24).toString('base64'), { mode: 0o600 });
  return path;
}
