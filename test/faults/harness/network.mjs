import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { HOST, reservePort } from '../../servers/port.mjs';

/** Enough for the handshake, in which a client names itself, and for its first command. */
const OPENING = 4_096;

/**
 * Relays on loopback, one in front of each server. A connection is known by the server that it goes
 * `to`, and by its `opening`: the first bytes that its client sent.
 */
export class Network {
  #links = new Set();
  #cuts = new Set();
  #relays = [];

  /** Gives the address of a new relay to this port. */
  async front(to) {
    const port = await reservePort();
    const relay = createServer({ noDelay: true }, (client) => this.#link(client, to));
    await once(relay.listen(port, HOST), 'listening');
    this.#relays.push(relay);
    return `${HOST}:${port}`;
  }

  /**
   * Holds back all that goes either way on the connections that match, new ones too, while `work`
   * runs. It then arrives late, as TCP sends it again.
   */
  async cut(matches, work) {
    this.#cuts.add(matches);
    for (const link of this.#links) this.#steer(link);
    try {
      return await work();
    } finally {
      this.#cuts.delete(matches);
      for (const link of this.#links) this.#steer(link);
    }
  }

  /** The connections that match now stay open, and carry nothing ever again. Gives their number. */
  silence(matches) {
    const struck = [...this.#links].filter((link) => !link.silent && matches(link));
    for (const link of struck) link.silent = true;
    return struck.length;
  }

  close() {
    for (const relay of this.#relays) relay.close();
    for (const { sockets } of this.#links) for (const socket of sockets) socket.destroy();
  }

  #link(client, to) {
    const server = connect({ port: to, host: HOST, noDelay: true });
    const link = { to, opening: '', sockets: [client, server], held: undefined, silent: false };
    const pass = (step) => (link.held ? link.held.push(step) : step());
    this.#links.add(link);
    client.on('data', (data) => {
      if (link.opening.length >= OPENING) return;
      link.opening += data.toString('latin1', 0, OPENING);
      this.#steer(link);
    });
    for (const [from, other] of [link.sockets, [server, client]]) {
      from.on('error', () => undefined);
      from.on('data', (data) => link.silent || pass(() => other.write(data)));
      from.on('close', () => {
        // A client that gives up a silent connection frees the server's end too, and not the reverse.
        if (link.silent && from === server) return;
        pass(() => {
          other.destroySoon();
          this.#links.delete(link);
        });
      });
    }
  }

  #steer(link) {
    if ([...this.#cuts].some((matches) => matches(link))) return void (link.held ??= []);
    const steps = link.held ?? [];
    link.held = undefined;
    for (const step of steps) step();
  }
}

/** Matches the connections whose client gave this name. Both protocols end a text with a zero. */
export const from = (name) => (link) => link.opening.includes(`${name}\0`);
