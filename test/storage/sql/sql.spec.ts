import { jest } from '@jest/globals';
import Sqlite from 'better-sqlite3';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import type { PitstopStorage } from '../../../src/storage/storage.js';
import { ack, HOURLY, NOW, putOf, record } from '../../../src/testing/conformance/records.js';
import { postgresTable, sqlitePath } from '../../support/backends.js';
import { claimAll, closeAfterEach } from '../helpers.js';

jest.setTimeout(60_000);

const { opened, poolOf } = closeAfterEach();

/** An empty database, with a way to create a storage for any table, and to run SQL directly. */
interface Place {
  storage: (table?: string) => PitstopStorage;
  execute: (text: string) => unknown;
}

const PLACES: Record<string, () => Place | Promise<Place>> = {
  sqlite() {
    const path = sqlitePath();
    return {
      storage: (table) => new SqliteStorage({ path, table }),
      execute: (text) => new Sqlite(path).exec(text).close(),
    };
  },
  async postgres() {
    const { uri, table: schema } = await postgresTable();
    const pool = poolOf({ connectionString: uri, options: `-c search_path=${schema}` });
    await pool.query(`CREATE SCHEMA ${schema}`);
    return {
      storage: (table) => new PostgresStorage({ pool, table }),
      execute: (text) => pool.query(text),
    };
  },
};

describe.each(Object.keys(PLACES))('the tables on %s', (name) => {
  let place: Place;
  beforeEach(async () => {
    place = await PLACES[name]!();
  });

  it('can have any name, including long names that differ only at the end', async () => {
    const names = ['select', 'My Table', 'a.b', 'a"; DROP TABLE b; --', "it's ?$1\\"].concat(
      ['x'.repeat(63), 'x'.repeat(64), 'x'.repeat(65)],
      ['語'.repeat(30), '語'.repeat(31)],
    );
    for (const table of names) {
      const storage = await opened(place.storage(table));
      await storage.put([putOf(record(table))], NOW);
      await storage.close();
    }
    for (const table of names) {
      const storage = await opened(place.storage(table));
      expect(await storage.list({ idPrefix: table[0], limit: 9 }, NOW)).toHaveLength(1);
      const claimed = await claimAll(storage);
      expect(claimed.map(({ id }) => id)).toEqual([table]);
      expect(await storage.settle(claimed.map(ack))).toEqual([true]);
      await storage.close();
    }
  });

  it.each(['batch', 'changed', 'held', 'planned', 'stored', 'seen', 'name', 'wanted'])(
    'can be named %s, like an alias in one of the statements',
    async (table) => {
      const storage = await opened(place.storage(table));
      const [a, b] = [record('a', { dueAt: NOW - 1 }), record('b', { topic: 'other' })];
      await storage.put([putOf(record('a')), putOf(b)], NOW);
      await storage.put([putOf(a)], NOW);
      expect(Object.fromEntries(await storage.nextDue())).toEqual({ mail: NOW - 1, other: NOW });
      const claimed = await claimAll(storage);
      expect(claimed).toMatchObject([{ version: a.version }]);
      const settlements = [ack(claimed[0]!), ack({ ...claimed[0]!, id: 'b' })];
      expect(await storage.settle(settlements)).toEqual([true, false]);
      expect(await storage.list({ limit: 9 }, NOW)).toEqual([b]);
    },
  );

  it('are refused when a newer release made them', async () => {
    await opened(place.storage());
    await place.execute(`UPDATE pitstop_meta SET value = '2' WHERE name = 'version'`);
    await expect(place.storage().open()).rejects.toMatchObject({
      code: 'PITSTOP_NEWER_FORMAT',
      message: expect.stringMatching(/"pitstop" has version 2.*Upgrade/),
    });
  });

  it('do not take over a table of the app', async () => {
    await place.execute('CREATE TABLE orders (id text PRIMARY KEY, total integer)');
    await expect(place.storage('orders').open()).rejects.toMatchObject({
      code: 'PITSTOP_SETUP',
      message: expect.stringMatching(/"orders".*"collection" option/),
    });
    // Nothing was left behind, or this would fail.
    await place.execute('CREATE TABLE orders_meta (note text)');
  });

  it('are made again after the table of messages was dropped', async () => {
    await opened(place.storage());
    await place.execute('DROP TABLE pitstop');
    expect(await (await opened(place.storage())).count(NOW)).toEqual([]);
  });

  it('return damaged values without failing, and the rest of the batch intact', async () => {
    const storage = await opened(place.storage());
    const sound = record('sound');
    await storage.put([putOf(record('damaged', { schedule: HOURLY })), putOf(sound)], NOW);
    await place.execute(`
      UPDATE pitstop SET payload = 'not BSON', schedule = '{"every', retry = 'x', last_error = '['
      WHERE id = 'damaged'`);

    const damaged = { payload: null, schedule: '{"every', retry: 'x', lastError: '[' };
    expect(await claimAll(storage)).toMatchObject([damaged, { payload: sound.payload }]);
    expect(await storage.put([putOf(record('damaged', { schedule: HOURLY }))], NOW)).toEqual([
      { action: 'replace', dueAt: NOW },
    ]);
  });

  it('cannot be read before open or after close, even if close is called during open', async () => {
    const storage = place.storage();
    await expect(storage.get('a')).rejects.toMatchObject({ code: 'PITSTOP_CLOSED' });
    await Promise.all([storage.open(), storage.close()]);
    await expect(storage.get('a')).rejects.toMatchObject({ code: 'PITSTOP_CLOSED' });
    expect(await (await opened(storage)).get('a')).toBeNull();
  });
});
