import Sqlite from 'better-sqlite3';
import { Format } from '../../../src/storage/formats.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { LONG_JOURNAL_BYTES } from '../../../src/storage/sql/long-journal.js';
import { quote } from '../../../src/storage/sql/sql.js';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import {
  ack,
  idsOf,
  LATER,
  LEASE_END,
  nack,
  NOW,
  PROGRESS,
  putOf,
  record,
} from '../../../src/testing/conformance/records.js';
import { same } from '../../../src/testing/conformance/same.js';
import { postgresTable, sqlitePath } from '../../support/backends.js';
import { itWithReleases, loadRelease } from '../../support/load-release.js';
import { claimAll, closeAfterEach } from '../helpers.js';
import {
  amendmentOf,
  append,
  appendUntilPart,
  namesIn,
  step,
  storeLong,
  storeWithPart,
} from './long-journals.js';

const { opened, later, poolOf } = closeAfterEach();
const old = await loadRelease('0.2.0');
const present = { PostgresStorage, SqliteStorage };

/** Each makes an empty database, with a way to open clients of it and to run SQL directly. */
const PLACES = {
  async sqlite() {
    const path = sqlitePath();
    const file = new Sqlite(path);
    later(() => file.close());
    return {
      open: (table = undefined, library = present) =>
        opened(new library.SqliteStorage({ path, table })),
      execute: async (text) => void file.exec(text),
      rows: async (text): Promise<any[]> => file.prepare(text).all(),
      tables: `SELECT name FROM sqlite_master WHERE type IN ('table', 'trigger') ORDER BY 1`,
    };
  },
  async postgres() {
    const { uri, table: schema } = await postgresTable();
    const pool = poolOf({ connectionString: uri, options: `-c search_path=${schema}` });
    await pool.query(`CREATE SCHEMA ${schema}`);
    return {
      open: (table = undefined, library = present) =>
        opened(new library.PostgresStorage({ pool, table })),
      execute: async (text) => void (await pool.query(text)),
      rows: async (text) => (await pool.query(text)).rows,
      tables: `SELECT tablename AS name FROM pg_tables WHERE schemaname = '${schema}' ORDER BY 1`,
    };
  },
};

describe.each(Object.keys(PLACES))('journals on %s', (name) => {
  let place: Awaited<ReturnType<typeof PLACES.postgres>>;
  beforeEach(async () => {
    place = await PLACES[name]();
  });

  async function versionsWithParts(table = 'pitstop') {
    const rows = await place.rows(`SELECT DISTINCT version FROM ${quote(`${table}_journal`)}`);
    return rows.map(({ version }) => version);
  }

  it('need no further table while they are short, and take any format that is given', async () => {
    const storage = await place.open();
    const a = record('a', { format: Format.extendedJournal });
    await storage.put([putOf(a)], NOW);
    await append(storage, a, step('one', LONG_JOURNAL_BYTES - 200));
    a.format = Format.extended;
    await append(storage, a, step('two'));
    same(await storage.get('a'), a);
    expect(await place.rows(place.tables)).toEqual([{ name: 'pitstop' }, { name: 'pitstop_meta' }]);
  });

  it('stay whole and in order for clients that have not met the journal table', async () => {
    const clients = await Promise.all([1, 2, 3, 4, 5].map(() => place.open()));
    const [first, second, getter, lister, claimer] = clients;
    const a = await storeLong(first, 'a', { dueAt: NOW - 1 });
    same((await getter.get('a')).journal, a.journal);
    await appendUntilPart(first, a);
    const selectColumn = `SELECT length(journal) AS bytes FROM pitstop WHERE id = 'a'`;
    const column = await place.rows(selectColumn);

    // The short journal shares a batch with the long one, and must get its entry only once.
    const b = record('b', { format: Format.extended });
    await first.put([putOf(b)], NOW);
    const batch = [a, b, record('none')].map((each) => amendmentOf(each, [step('both')]));
    expect(await second.amend(batch)).toEqual([true, true, false]);
    a.journal.push(step('both'));
    for (let n = 0; n < 12; n++) await append(clients[n % 2], a, step(`x${n}`, 9), step(`y${n}`));
    expect(await first.amend([{ ...batch[0], token: 'other' }])).toEqual([false]);

    const journals = [a.journal, [step('both')]];
    const journalsOf = (records) => records.map(({ journal }) => journal);
    same(journalsOf([await getter.get('a'), await getter.get('b')]), journals);
    same(journalsOf(await lister.list({ limit: 9 }, NOW)), journals);
    same(journalsOf(await claimAll(claimer)), journals);
    const taking = { token: 'take', now: LEASE_END, leaseEnd: LATER };
    same(journalsOf(await claimer.take([a], taking)), [a.journal]);
    expect(await place.rows(selectColumn)).toEqual(column);
  });

  it('keep every one of many concurrent appends, in the order of each client', async () => {
    const clients = [await place.open(), await place.open()];
    const a = await storeLong(clients[0], 'a');
    const names = clients.map((_, c) => Array.from({ length: 20 }, (_, n) => `${c}:${n}`));
    await Promise.all(
      clients.map(async (client, c) => {
        for (const name of names[c]) await append(client, a, step(name));
      }),
    );
    const stored = namesIn(await clients[0].get('a'));
    expect(clients.map((_, c) => stored.filter((name) => name.startsWith(`${c}:`)))).toEqual(names);
  });

  it.each([
    [Format.extended, Format.extendedJournal],
    [Format.high, Format.extendedJournalHigh],
    [Format.low, Format.extendedJournalLow],
  ])('raise the format %i to %i with their first part, for good', async (format, raised) => {
    const storage = await place.open();
    const a = await storeWithPart(storage, 'a', { format });
    await append(storage, a);
    await append(storage, { ...a, format: Format.plain }, step('last'));
    expect(await storage.mark([a], { from: NOW, to: NOW, set: { format } })).toBe(1);
    expect(await storage.move(a, { ...PROGRESS, format })).toBe(true);
    const journal = [...a.journal, step('last')];
    same(await storage.get('a'), { ...a, ...PROGRESS, format: raised, journal });
  });

  it('get no parts in a format that cannot be raised', async () => {
    const storage = await place.open();
    const a = await storeWithPart(storage, 'a');
    const plain = await storeLong(storage, 'plain', { format: Format.plain });
    await append(storage, plain, step('more'));
    same(await storage.get('plain'), plain);
    expect(await versionsWithParts()).toEqual([a.version]);
  });

  it('lose their parts to an ack, a remove, a replace and a mark, and not to a retry', async () => {
    const storage = await place.open();
    const terms = { markedUntil: LATER };
    const ids = ['acked', 'marked', 'removed', 'replaced', 'retried', 'swept'];
    for (const id of ids) await storeWithPart(storage, id);
    await storeWithPart(storage, 'swept-once', { terms });
    const [acked, marked, , , retried] = await claimAll(storage);

    await storage.settle([ack(acked)]);
    await storage.settle([{ ...nack(marked), leavesMark: true }, nack(retried)]);
    await storage.remove(['removed']);
    await storage.put([putOf(record('replaced'))], NOW);
    expect(await storage.removeMany({ idPrefix: 'swept' }, NOW)).toBe(2);

    expect(await versionsWithParts()).toEqual([retried.version]);
    same((await storage.get('retried')).journal, retried.journal);
  });

  it('count their parts towards the bytes of a claim', async () => {
    const storage = await place.open();
    for (const id of ['a', 'b', 'c']) {
      await append(storage, await storeWithPart(storage, id), step('large', 2 ** 17));
    }
    // The topics share the 16 MiB of a claim, which leaves 128 KiB for each.
    const topics = ['mail', ...Array.from({ length: 127 }, (_, n) => `topic ${n}`)];
    const quotas = topics.map((topic) => ({ topic, slots: 9, ahead: 0 }));
    const claimed = await storage.claim({ quotas, token: 't', now: NOW, leaseEnd: LEASE_END });
    expect(idsOf(claimed)).toEqual(['a']);
  });

  it('are not read by getBrief', async () => {
    const storage = await place.open();
    await storeWithPart(storage, 'a');
    await place.execute('ALTER TABLE pitstop_journal RENAME COLUMN entries TO other');
    await expect(storage.get('a')).rejects.toMatchObject({
      message: expect.stringContaining('entries'),
    });
    expect(await storage.getBrief('a')).toMatchObject({ format: Format.extendedJournal });
  });

  it.each([`it's "$$" ?$1 %I\\`, 'message', 'part'])('work in a table named %s', async (table) => {
    const storage = await place.open(table);
    const a = await storeWithPart(storage, 'a');
    same((await storage.get('a')).journal, a.journal);
    expect(await storage.settle((await claimAll(storage)).map(ack))).toEqual([true]);
    expect(await versionsWithParts(table)).toEqual([]);
  });

  it('leave a table of the app alone that has the name of the journal table', async () => {
    await place.execute('CREATE TABLE pitstop_journal (version text, entries text)');
    const storage = await place.open();
    const a = await storeLong(storage, 'a');
    await append(storage, a, step('more'));
    same(await storage.get('a'), a);
    expect(await versionsWithParts()).toEqual([]);
  });

  itWithReleases('go on from a long column of 0.2.0, which then only removes them', async () => {
    const released = await place.open(undefined, old);
    const a = await storeLong(released, 'a');
    await append(released, a, step('more'));

    const storage = await place.open();
    same(await storage.get('a'), a);
    await appendUntilPart(storage, a);
    same((await storage.get('a')).journal, a.journal);

    expect(await claimAll(released)).toEqual([]);
    expect(await released.amend([amendmentOf(a, [step('late')])])).toEqual([false]);
    expect(await released.remove(['a'])).toEqual([true]);
    expect(await versionsWithParts()).toEqual([]);
  });
});
