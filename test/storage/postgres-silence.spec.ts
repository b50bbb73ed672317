import { EventEmitter, once } from 'node:events';
import { connect, createServer, type AddressInfo, type Socket } from 'node:net';
import { jest } from '@jest/globals';
import { PostgresStorage } from '../../src/storage/postgres/postgres.storage.js';
import { idsOf, NOW, putOf, record, TOPIC } from '../../src/testing/conformance/records.js';
import { postgresTable } from '../support/backends.js';
import { claimAll, closeAfterEach } from './helpers.js';

jest.setTimeout(60_000);

const { opened, later, poolOf } = closeAfterEach();

/** A relay to the real server. A muted connection stays open, and no answer comes back on it. */
async function relayTo(uri: string) {
  const url = new URL(uri);
  const port = Number(url.port);
  const events = new EventEmitter();
  const [sockets, muted] = [new Set<Socket>(), new Set<Socket>()];
  let muteNew = false;

  const relay = createServer({ allowHalfOpen: true }, (client) => {
    const server = connect(port, '127.0.0.1');
    sockets.add(client);
    if (muteNew) muted.add(client);
    later(() => (client.destroy(), server.destroy()));
    client.on('error', () => undefined).pipe(server);
    client.on('end', () => events.emit('hungUp'));
    server.on('error', () => undefined).on('end', () => muted.has(client) || client.end());
    server.on('data', (data) => (muted.has(client) ? events.emit('dropped') : client.write(data)));
  }).listen(0, '127.0.0.1');
  later(() => relay.close());
  await once(relay, 'listening');
  url.port = String((relay.address() as AddressInfo).port);

  return {
    uri: url.href,
    next: (event: 'dropped' | 'hungUp') => once(events, event),
    mute({ andNew = false } = {}) {
      muteNew = andNew;
      sockets.forEach((socket) => muted.add(socket));
    },
  };
}

async function relayed(own = true) {
  const direct = await postgresTable();
  const relay = await relayTo(direct.uri);
  const pool = own ? undefined : poolOf({ connectionString: relay.uri, max: 1 });
  const storage = new PostgresStorage({ ...direct, uri: own ? relay.uri : undefined, pool });
  await opened(storage);
  await storage.put([putOf(record('a'))], NOW);
  return { direct, relay, storage };
}

function fakeTimeouts() {
  jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] });
  later(() => jest.useRealTimers());
}

describe('a PostgreSQL connection that goes silent', () => {
  it.each([
    ['its own pool', true],
    ['a borrowed pool of one', false],
  ])('is given up after 20 s on %s, and its claim is given back', async (_, own) => {
    const { relay, storage } = await relayed(own);
    fakeTimeouts();
    relay.mute();
    const claim = claimAll(storage);
    await relay.next('dropped');
    jest.advanceTimersByTime(20_000);
    await expect(claim).rejects.toThrow('silent for 20 seconds');

    expect(await storage.nextDue([TOPIC])).toEqual(new Map([[TOPIC, record('a').dueAt]]));
    expect(await claimAll(storage)).toMatchObject([{ id: 'a', attempts: 1 }]);
  });

  it('is given up after 30 s if new connections are silent too', async () => {
    const { relay, storage } = await relayed();
    fakeTimeouts();
    relay.mute({ andNew: true });
    const put = storage.put([putOf(record('b'))], NOW);
    await relay.next('dropped');
    jest.advanceTimersByTime(20_000);
    await relay.next('dropped');
    jest.advanceTimersByTime(10_000);
    await expect(put).rejects.toThrow('silent');
  });

  it('does not hold up close', async () => {
    const { relay, storage } = await relayed();
    relay.mute();
    const failure = storage.now().catch((error) => error);
    await relay.next('dropped');
    await storage.close();
    expect((await failure).message).toBe('Connection terminated unexpectedly');
  });

  it('is told apart from a statement that waits for a lock', async () => {
    const { direct, relay, storage } = await relayed(false);
    const pool = poolOf({ connectionString: direct.uri });
    const locker = await pool.connect();
    later(() => locker.release(true));
    await locker.query(`BEGIN; LOCK TABLE "${direct.table}"`);
    fakeTimeouts();
    const claim = claimAll(storage);
    const waiters = `SELECT FROM pg_locks WHERE NOT granted AND relation = '"${direct.table}"'::regclass`;
    while ((await locker.query(waiters)).rowCount === 0);

    jest.advanceTimersByTime(20_000);
    await relay.next('hungUp');
    await locker.query('COMMIT');
    expect(idsOf(await claim)).toEqual(['a']);
  });
});
