import { EventEmitter, once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';

const open = new Set<() => void>();
afterAll(() => open.forEach((close) => close()));

/**
 * A relay on loopback to one of the tests' own servers. A muted connection stays open, and no answer
 * comes back on it. `sent` is the text that each connection has carried to the server.
 */
export async function relayTo(uri: string) {
  const url = new URL(uri);
  const port = Number(url.port);
  const events = new EventEmitter();
  const [sent, muted] = [new Map<Socket, string>(), new Set<Socket>()];
  let muteNew = false;

  const relay = createServer({ allowHalfOpen: true }, (client) => {
    const server = connect(port, '127.0.0.1');
    sent.set(client, '');
    if (muteNew) muted.add(client);
    open.add(() => (client.destroy(), server.destroy()));
    client.on('error', () => undefined).pipe(server);
    client.on('data', (data) => sent.set(client, sent.get(client) + data.toString('latin1')));
    server.on('error', () => undefined).on('end', () => muted.has(client) || client.end());
    server.on('data', (data) => (muted.has(client) ? events.emit('dropped') : client.write(data)));
  }).listen(0, '127.0.0.1');
  open.add(() => relay.close());
  await once(relay, 'listening');
  url.port = String((relay.address() as AddressInfo).port);

  return {
    uri: url.href,
    dropped: () => once(events, 'dropped'),
    /** Mutes the connections that have carried this text, or all. Gives their number. */
    mute({ carried = '', andNew = false } = {}) {
      muteNew = andNew;
      for (const [socket, text] of sent) if (text.includes(carried)) muted.add(socket);
      return muted.size;
    },
  };
}
