import { randomUUID } from 'node:crypto';
import { realpathSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { launch } from './launch.mjs';
import { end, removeFolder } from './owned.mjs';
import { HOST, reservePort } from './port.mjs';
import { handOver, SERVER_USER as user, serverUsersFolder } from './user.mjs';

/** A collation for people, as most servers have, under which "a" sorts before "B". */
const FOR_PEOPLE = ['--locale-provider=icu', '--icu-locale=en'];

/**
 * A server on loopback, at its default durability. It keeps its port and its data until `dispose`.
 *
 * @param {{ path: string, version: string }} postgres
 */
export async function startPostgresServer({ path, version }, settings = []) {
  const [folder, port, password] = [
    serverUsersFolder('postgres'),
    await reservePort(),
    randomUUID(),
  ];
  const [data, passwordFile] = [join(folder, 'data'), join(folder, 'password')];
  const all = [`listen_addresses=${HOST}`, 'unix_socket_directories=', ...settings];
  const args = ['-D', data, '-p', port, ...all.flatMap((setting) => ['-c', setting])];
  let child;

  async function start() {
    // An immediate shutdown: no checkpoint, as in a crash, but unlike SIGKILL it leaves no child.
    const how = { folder, user, signal: 'SIGQUIT', ready: 'ready to accept connections' };
    child = await launch(path, args, how);
  }
  const stop = () => end(child, 'SIGINT');
  const dispose = () => end(child).then(() => removeFolder(folder));

  try {
    writeFileSync(passwordFile, password);
    const init = [
      ...['-D', data, '--username=postgres', `--pwfile=${handOver(passwordFile)}`],
      ...['--auth=password', '--no-sync', '--encoding=UTF8', '--locale=C'],
      ...(parseInt(version) >= 15 ? FOR_PEOPLE : []),
    ];
    await launch(join(dirname(realpathSync(path)), 'initdb'), init, { folder, user });
    await start();
  } catch (error) {
    await dispose();
    throw error;
  }
  return {
    uri: `postgres://postgres:${password}@${HOST}:${port}/postgres`,
    start,
    stop,
    restart: () => stop().then(start),
    crash: () => end(child),
    dispose,
  };
}

/** PgBouncer in front of one of these servers, for its superuser. */
export async function startPgBouncer(pgbouncer, serverUri, { mode, size = 20 }) {
  const [folder, port, url] = [
    serverUsersFolder('pgbouncer'),
    await reservePort(),
    new URL(serverUri),
  ];
  const write = (name, lines) => {
    writeFileSync(join(folder, name), `${lines.join('\n')}\n`);
    return handOver(join(folder, name));
  };
  const settings = write('pgbouncer.ini', [
    ...['[databases]', `* = host=${HOST} port=${url.port}`, '[pgbouncer]'],
    ...[`listen_addr = ${HOST}`, `listen_port = ${port}`, 'unix_socket_dir ='],
    ...[`pool_mode = ${mode}`, `default_pool_size = ${size}`, 'max_client_conn = 500'],
    'auth_type = plain',
    `auth_file = ${write('users', [`"${url.username}" "${url.password}"`])}`,
  ]);
  const child = await launch(pgbouncer, [settings], { folder, user, ready: 'process up' });
  url.port = String(port);
  return { uri: url.href, dispose: () => end(child).then(() => removeFolder(folder)) };
}
