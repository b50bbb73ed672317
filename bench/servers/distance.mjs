// A relay on loopback that delays all bytes, as a network would. It runs in a process of its own,
// so that its timers wait for no other work.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { own } from '../../test/servers/owned.mjs';
import { HOST } from '../../test/servers/port.mjs';

const SELF = fileURLToPath(import.meta.url);
/** Each direction takes this many milliseconds. */
const ONE_WAY = 1;

/** Starts a relay to a server's port, and gives the relay's own port. */
export async function startRelay(serverPort) {
  const relay = fork(SELF, [String(serverPort)]);
  own(relay);
  const [port] = await once(relay, 'message');
  return port;
}

function forward(from, to) {
  from.setNoDelay();
  from.on('data', (data) => setTimeout(() => to.write(data), ONE_WAY));
  from.on('close', () => setTimeout(() => to.end(), ONE_WAY));
  from.on('error', () => undefined);
}

if (process.argv[1] === SELF) {
  const relay = createServer((client) => {
    const server = connect(Number(process.argv[2]), HOST);
    forward(client, server);
    forward(server, client);
  });
  relay.listen(0, HOST, () => process.send(relay.address().port));
  process.on('disconnect', () => process.exit());
}
