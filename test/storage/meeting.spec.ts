// A claim must report cells and arrivals to `met`, and keep the order of priorities, even when a
// record is locked, a row is refused or the response is too large.
import { randomUUID } from 'node:crypto';
import { Format } from '../../src/storage/formats.js';
import { MongoStorage } from '../../src/storage/mongo/mongo.storage.js';
import { cell } from '../../src/storage/own-record.js';
import { PostgresStorage } from '../../src/storage/postgres/postgres.storage.js';
import { Standing } from '../../src/storage/record.js';
import {
  backlog,
  idsOf,
  LATER,
  LEASE_END,
  NOW,
  putOf,
  record,
  TOPIC,
} from '../../src/testing/conformance/records.js';
import { times } from '../support/app.js';
import { backends, postgresTable } from '../support/backends.js';
import { describeMongo, mongoStore } from '../support/mongo.js';
import { describeOn } from '../support/servers.js';
import { closeAfterEach } from './helpers.js';

const { opened, later, poolOf } = closeAfterEach();

const arrival = (id, fields = {}) =>
  record(id, {
    format: Format.arrived,
    key: 'k',
    place: id,
    standing: Standing.waiting,
    ...fields,
  });

async function put(storage, ...records) {
  const puts = records.map((each) => putOf(each));
  await storage.put(puts, NOW);
}

function hold(storage, topic = TOPIC) {
  const id = `hold:${topic}`;
  return storage.swap(id, null, cell(id, {}, LATER, topic));
}

async function claim(storage, topics = [TOPIC], slots = 25) {
  const met = [];
  const claimed = await storage.claim({
    quotas: topics.map((topic) => ({ topic, slots, ahead: 0 })),
    token: randomUUID(),
    now: NOW,
    leaseEnd: LEASE_END,
    met: ({ topic, format }) => met.push(`${topic} ${format}`),
    passOver() {},
  });
  return { ids: idsOf(claimed), met: met.sort() };
}

const CELL = `${TOPIC} ${Format.cell}`;
const ARRIVAL = `${TOPIC} ${Format.arrived}`;

for (const backend of backends) {
  backend.describe(`a claim, on ${backend.name}`, () => {
    it('reports the cell of a topic that three other processes claim too', async () => {
      const newClient = await backend.create();
      const clients = [];
      for (let n = 0; n < 4; n++) clients.push(await opened(newClient()));
      await put(clients[0], ...backlog(1_000));
      await hold(clients[0]);
      for (let round = 0; round < 10; round++) {
        const claims = await Promise.all(clients.map((client) => claim(client)));
        expect(claims.map(({ met }) => met.includes(CELL))).toEqual([true, true, true, true]);
      }
    });

    it('reports a cell behind many messages with a priority', async () => {
      const storage = await opened((await backend.create())());
      await put(
        storage,
        ...times(120, (n) => record(`h${n}`, { format: Format.high, topic: 'a' })),
      );
      await hold(storage);
      expect((await claim(storage, ['a', TOPIC])).met).toEqual([CELL]);
    });
  });
}

describeOn('postgres')('a claim, on PostgreSQL', () => {
  async function start() {
    const { uri, table } = await postgresTable();
    const storage = await opened(new PostgresStorage({ uri, table }));
    const session = await poolOf({ connectionString: uri }).connect();
    later(() => session.release(true));
    return { storage, session, table };
  }

  it.each([
    ['another claim', 'SELECT FROM $table WHERE format = 9 FOR UPDATE'],
    ['a swap', "UPDATE $table SET version = 'next' WHERE format = 9"],
  ])('reports a cell that is locked by %s', async (_, statement) => {
    const { storage, session, table } = await start();
    await put(storage, record('a'));
    await hold(storage);
    await session.query(`BEGIN; ${statement.replace('$table', table)}`);
    expect(await claim(storage)).toEqual({ ids: ['a'], met: [CELL] });
  });

  it.each(['keep', 'replace'] as const)(
    "leases a low message while an app's transaction has an arrival locked by a %s",
    async (ifExists) => {
      const { storage, session } = await start();
      await put(storage, arrival('a'), record('low', { format: Format.low }));
      await session.query('BEGIN');
      await storage.put([putOf(arrival('a'), ifExists)], NOW, session);
      expect(await claim(storage)).toEqual({ ids: ['low'], met: [] });
    },
  );

  it('reports a cell and an arrival, and leases no low message, when a row is refused', async () => {
    const { storage, session, table } = await start();
    await put(storage, record('bad'), record('good'), arrival('a'));
    await put(storage, record('low', { format: Format.low }));
    await hold(storage);
    await session.query(`ALTER TABLE ${table} ADD CHECK (id <> 'bad' OR token IS NULL)`);
    expect(await claim(storage)).toEqual({ ids: ['good'], met: [ARRIVAL, CELL] });
  });
});

describeMongo('a claim whose response MongoDB truncates', () => {
  const text = 'x'.repeat(3 * 2 ** 20);
  const payload = { text };
  const journal = [{ kind: 'step' as const, name: 'large', at: NOW, value: text }];
  const start = async () => opened(new MongoStorage({ uri: await mongoStore() }));

  it('reports a cell behind arrivals with large journals', async () => {
    const storage = await start();
    const topics = times(6, (n) => `t${n}`);
    await put(storage, ...topics.map((topic) => arrival(topic, { topic, journal })));
    await hold(storage);
    expect((await claim(storage, [...topics, TOPIC])).met).toEqual([
      CELL,
      ...topics.map((topic) => `${topic} ${Format.arrived}`),
    ]);
  });

  it('leases and reports nothing of a paused topic', async () => {
    const storage = await start();
    await put(storage, ...times(6, (n) => record(`a${n}`, { topic: 'a', payload })));
    await put(storage, record('high', { format: Format.high }), arrival('arrival'));
    await storage.setPaused(TOPIC, true);
    expect(await claim(storage, ['a', TOPIC])).toEqual({ ids: times(5, (n) => `a${n}`), met: [] });
  });

  it('leases no low message ahead of messages with large journals', async () => {
    const storage = await start();
    await put(storage, ...times(6, (n) => record(`m${n}`, { format: Format.extended, journal })));
    await put(storage, record('low', { format: Format.low }));
    expect((await claim(storage)).ids).toEqual(times(5, (n) => `m${n}`));
    expect((await claim(storage)).ids).toEqual(['m5', 'low']);
  });

  it('leases no normal message ahead of large messages of high priority', async () => {
    const storage = await start();
    await put(storage, ...times(6, (n) => record(`h${n}`, { format: Format.high, payload })));
    await put(storage, record('normal'));
    expect((await claim(storage)).ids).toEqual(times(5, (n) => `h${n}`));
    expect((await claim(storage)).ids).toEqual(['h5', 'normal']);
  });
});
