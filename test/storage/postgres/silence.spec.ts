import { Countdown } from '../../../src/core/deadline.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { NOW, putOf, record, TOPIC } from '../../../src/testing/conformance/records.js';
import { postgresTable } from '../../support/backends.js';
import { relayTo } from '../../support/relay.js';
import { claimAll, closeAfterEach } from '../helpers.js';

const { opened, later, poolOf } = closeAfterEach();

/** With `onProgress`, only the backend ends the request, so the error has the backend's cause. */
const within = (length, request) => new Countdown({ length, onProgress() {} }).run(request);

async function relayed(own = true) {
  const direct = await postgresTable();
  const relay = await relayTo(direct.uri);
  const pool = own ? undefined : poolOf({ connectionString: relay.uri, max: 1 });
  const storage = new PostgresStorage({ ...direct, uri: own ? relay.uri : undefined, pool });
  await opened(storage);
  await storage.put([putOf(record('a'))], NOW);
  return { direct, relay, storage };
}

describe('a PostgreSQL connection that goes silent', () => {
  it.each([
    ["Pitstop's own pool", true],
    ['a borrowed pool of one', false],
  ])('is abandoned at the deadline on %s, and its claim is given back', async (_, own) => {
    const { relay, storage } = await relayed(own);
    relay.mute();
    await expect(within(1_500, (deadline) => claimAll(storage, deadline))).rejects.toThrow(
      'went silent',
    );
    expect(await storage.nextDue([TOPIC])).toEqual(new Map([[TOPIC, record('a').dueAt]]));
    expect(await claimAll(storage)).toMatchObject([{ id: 'a', attempts: 1 }]);
  });

  it('is abandoned even if new connections are silent too', async () => {
    const { relay, storage } = await relayed();
    relay.mute({ andNew: true });
    const put = new Countdown({ length: 300 }).run((deadline) =>
      storage.put([putOf(record('b'))], NOW, undefined, deadline),
    );
    await expect(put).rejects.toThrow('did not finish a request in 300 ms');
  });

  it('does not block close', async () => {
    const { relay, storage } = await relayed();
    relay.mute();
    const failure = storage.now().catch((error) => error);
    await relay.dropped();
    await storage.close();
    expect((await failure).message).toBe('Connection terminated unexpectedly');
  });
});

it('a statement that waits past its deadline is terminated, and the error says what it waited for', async () => {
  const { direct, storage } = await relayed(false);
  const locker = await poolOf({ connectionString: direct.uri }).connect();
  later(() => locker.release(true));
  await locker.query(`BEGIN; LOCK TABLE "${direct.table}"`);

  await expect(within(1_500, (deadline) => claimAll(storage, deadline))).rejects.toThrow(
    'still waiting (Lock: relation)',
  );
  const waiters = `SELECT FROM pg_locks WHERE NOT granted AND relation = '"${direct.table}"'::regclass`;
  while ((await locker.query(waiters)).rowCount > 0);
  await locker.query('COMMIT');
  expect(await storage.get('a')).toMatchObject({ attempts: 0, token: null });
});
