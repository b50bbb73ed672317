import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { mongo } from 'mongoose';
import { launch } from './launch.mjs';
import { end, removeFolder, temporaryFolder } from './owned.mjs';
import { HOST, reservePort } from './port.mjs';
import { Unavailable } from './programs.mjs';
import { eventually } from './wait.mjs';

const PARAMETERS = ['enableTestCommands=1', 'diagnosticDataCollectionEnabled=false'];

/** A mongod that is yet to be started. `args` may be a function of its folder. */
export function createMongod(mongod, args, parameters = []) {
  const own = (folder) => [
    ...['--dbpath', folder, '--wiredTigerCacheSizeGB', '0.25'],
    ...(typeof args === 'function' ? args(folder) : args),
  ];
  // Without it a replica set member takes 15 seconds to stop.
  return create(mongod, own, ['shutdownTimeoutMillisForSignaledShutdown=0', ...parameters]);
}

export function createMongos(mongod, configuration) {
  return create(mongosBeside(mongod), () => ['--configdb', configuration], []);
}

export function mongosBeside(mongod) {
  const mongos = join(dirname(mongod), 'mongos');
  if (!existsSync(mongos)) throw new Unavailable(`There is no mongos beside ${mongod}.`);
  return mongos;
}

/** On loopback, with failpoints. It keeps its port and its data until `dispose`. */
async function create(program, argsIn, parameters) {
  const [folder, port] = [temporaryFolder('mongo'), await reservePort()];
  const address = `${HOST}:${port}`;
  const args = [
    ...['--bind_ip', HOST, '--port', port, '--nounixsocket', ...argsIn(folder)],
    ...[...PARAMETERS, ...parameters].flatMap((parameter) => ['--setParameter', parameter]),
  ];
  let child;

  /** On a new connection, which knows of no earlier state of the server. */
  async function command(body) {
    const options = { directConnection: true, serverSelectionTimeoutMS: 3_000 };
    const client = new mongo.MongoClient(`mongodb://${address}`, options);
    return client
      .db('admin')
      .command(body)
      .finally(() => client.close());
  }

  return {
    port,
    address,
    command,
    async start() {
      child = await launch(program, args, { folder, ready: 'Waiting for connections' });
    },
    writable: () =>
      eventually(
        `${address} to take writes`,
        async () => (await command({ hello: 1 })).isWritablePrimary,
      ),
    stop: () => end(child, 'SIGTERM'),
    crash: () => end(child),
    dispose: () => end(child).then(() => removeFolder(folder)),
  };
}

/** Runs `setUp`, and disposes of what it has put in `parts` if it fails. */
export async function assemble(setUp) {
  const parts = [];
  const dispose = async () => void (await Promise.all(parts.map((part) => part.dispose())));
  const started = async (creating) => {
    const part = await creating;
    parts.push(part);
    await part.start();
    return part;
  };
  try {
    return { ...(await setUp(started)), dispose };
  } catch (error) {
    await dispose();
    throw error;
  }
}
