import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';
import { jest } from '@jest/globals';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import {
  ack,
  backlog,
  idsOf,
  LATER,
  NOW,
  putOf,
  record,
  TOPIC,
} from '../../../src/testing/conformance/records.js';
import { postgresTable } from '../../support/backends.js';
import { startPostgres } from '../../support/postgres.js';
import { claimAll, closeAfterEach, watching } from '../helpers.js';

jest.setTimeout(60_000);

const { opened, later, poolOf } = closeAfterEach();

async function listening(storage: PostgresStorage) {
  const watch = watching(storage);
  later(watch.stop);
  expect(await watch.next()).toEqual({});
  return watch;
}

/**
 * Starts a fake pooler in front of the real server. It replaces `LISTEN` with a statement that does
 * nothing (`SELECT`) or that fails (`REFUSE`).
 */
async function behindPooler(uri: string, instead: 'SELECT' | 'REFUSE'): Promise<string> {
  const url = new URL(uri);
  const port = Number(url.port);
  const pooler = createServer((client) => {
    const server = connect(port, '127.0.0.1');
    const text = instead === 'SELECT' ? 'SELECT --' : 'REFUSE "p';
    client.on('data', (data) => {
      server.write(data.toString('latin1').replace('LISTEN "p', text), 'latin1');
    });
    client.on('close', () => server.destroy()).on('error', () => server.destroy());
    server.on('error', () => client.destroy()).pipe(client);
  }).listen(0, '127.0.0.1');
  later(() => pooler.close());
  await once(pooler, 'listening');
  url.port = String((pooler.address() as AddressInfo).port);
  return url.href;
}

describe('watch on PostgreSQL', () => {
  it('receives one wake-up for a batch, and none for an ack or from another table', async () => {
    const storage = await opened(new PostgresStorage(await postgresTable()));
    const other = await opened(new PostgresStorage(await postgresTable()));
    const watch = await listening(storage);

    await storage.put(
      backlog(50).map((one) => putOf(one)),
      NOW,
    );
    await storage.settle((await claimAll(storage)).map(ack));
    await other.put([putOf(record('a'))], NOW);
    await storage.put([putOf(record('a', { dueAt: LATER }))], NOW);

    expect(await watch.next()).toEqual({ topic: TOPIC, visibleAt: NOW - 50 });
    expect(await watch.next()).toEqual({ topic: TOPIC, visibleAt: LATER });
  });

  it.each([
    ['refused', 'REFUSE'],
    ['accepted but silent', 'SELECT'],
  ] as const)('resolves where LISTEN is %s, and claims still work', async (_, instead) => {
    const { uri, table } = await postgresTable();
    const storage = await opened(
      new PostgresStorage({ uri: await behindPooler(uri, instead), table }),
    );
    const wake = jest.fn();
    await storage.watch(wake, new AbortController().signal);
    expect(wake).not.toHaveBeenCalled();

    await storage.put([putOf(record('a'))], NOW);
    expect(idsOf(await claimAll(storage))).toEqual(['a']);
  });

  it('rejects when the server stops; after a restart it works, and nothing is lost', async () => {
    const server = await startPostgres();
    later(server.dispose);
    // Neither pool has an 'error' listener of the app's, and both have an idle client to lose.
    const pool = poolOf({ connectionString: server.uri });
    const own = await opened(new PostgresStorage({ uri: server.uri }));
    const borrowed = await opened(new PostgresStorage({ pool }));
    await own.put([putOf(record('a'))], NOW);
    const before = await listening(borrowed);

    await server.stop();
    expect(await before.ended).toBe('rejected');
    expect(await watching(borrowed).ended).toBe('rejected');
    await expect(own.put([putOf(record('refused'))], NOW)).rejects.toThrow();

    await server.restart();
    const after = await listening(borrowed);
    await own.put([putOf(record('b'))], NOW);
    expect(await after.next()).toEqual({ topic: TOPIC, visibleAt: NOW });
    expect(idsOf(await claimAll(borrowed))).toEqual(['a', 'b']);
  });
});
