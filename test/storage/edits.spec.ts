// These tests write every sort of value to every field of a stored message, bypassing Pitstop.
import Sqlite from 'better-sqlite3';
import mongoose from 'mongoose';
import { Redactor } from '../../src/admin/api/redactor.js';
import { toMessage } from '../../src/admin/api/views.js';
import { MongoStorage } from '../../src/index.js';
import { PostgresStorage } from '../../src/storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../../src/storage/sqlite/sqlite.storage.js';
import { at, bootFake, handler, HOUR, T0 } from '../support/app.js';
import { postgresTable, sqlitePath } from '../support/backends.js';
import { mongoStore } from '../support/mongo.js';
import { describeOn } from '../support/servers.js';
import { closeAfterEach } from './helpers.js';

const { later, poolOf } = closeAfterEach();

const COLUMNS = `visible_at due_at attempts version payload schedule retry remaining first_tried_at
  last_error schedule_id trace token lease_end`.split(/\s+/);
const SQL_VALUES = [null, '2027-01-01 10:00', '{"message":"x"}', '[]', 5, -1, 1.5, 2 ** 31 - 1];

const DATABASES = {
  async mongo() {
    const uri = await mongoStore();
    const client = await new mongoose.mongo.MongoClient(uri).connect();
    later(() => client.close());
    const messages = client.db().collection('pitstop');
    return {
      storage: new MongoStorage({ uri }),
      fields: `topic visibleAt dueAt attempts version message schedule retry remaining firstTriedAt
        lastError scheduleId trace token leaseEnd`.split(/\s+/),
      values: [
        ...[undefined, null, '2027-01-01T10:00:00Z', 5, -1, 1.5, 1n, true, at(0)],
        ...[[], [at(0)], ['default'], { message: 'x' }, { message: 1n }],
      ],
      edit: (_id, field, value) =>
        messages.updateOne(
          { _id },
          { [value === undefined ? '$unset' : '$set']: { [field]: value } },
        ),
    };
  },
  async sqlite() {
    const path = sqlitePath();
    const database = new Sqlite(path);
    later(() => database.close());
    return {
      storage: new SqliteStorage({ path }),
      fields: COLUMNS,
      values: [...SQL_VALUES, 2n ** 62n + 1n],
      edit: async (id, field, value) =>
        database.prepare(`UPDATE pitstop SET ${field} = ? WHERE id = ?`).run(value, id),
    };
  },
  async postgres() {
    const { uri, table } = await postgresTable();
    const pool = poolOf({ connectionString: uri });
    return {
      storage: new PostgresStorage({ uri, table }),
      fields: COLUMNS,
      values: [...SQL_VALUES, 2n ** 62n + 1n],
      edit: (id, field, value) =>
        pool.query(`UPDATE ${table} SET ${field} = $1 WHERE id = $2`, [value, id]),
    };
  },
};

/** Every message fails once, so that what was edited is written back as well as read. */
async function start(connect, timing) {
  const { storage, fields, values, edit } = await connect();
  const failOnce = (_, { attempt }) => attempt === 1 && Promise.reject('once');
  const app = await bootFake({
    storage,
    options: { autoStart: false, retry: { delay: 1_000, maxDelay: 1_000 } },
    providers: [handler('*', failOnce)],
  });
  const errors = [];
  app.events.on('storageError', ({ error }) => errors.push(error.message));

  const edits = fields.flatMap((field) =>
    values.map((value, n) => [`${field} ${n}`, field, value]),
  );
  await app.pitstop.storeMany(edits.map(([id]) => ({ message: { id }, ...timing })));
  const ids = [];
  for (const [id, field, value] of edits) {
    // If the column refuses the value, this message stays valid among the damaged ones.
    await edit(id, field, value).catch(() => undefined);
    ids.push(id);
  }
  return { ...app, ids, errors };
}

async function listAll(pitstop) {
  const items = [];
  let cursor;
  do {
    const page = await pitstop.list({ limit: 1, cursor });
    items.push(...page.items);
    cursor = page.cursor;
  } while (cursor);
  return items;
}

const EXPLAINED = {
  state: 'dead',
  lastError: { message: expect.stringMatching(/cannot be read|No attempt is left/) },
};

for (const [name, connect] of Object.entries(DATABASES)) {
  describeOn(name)(`a message edited by hand, on ${name}`, () => {
    it.each([
      ['one-off', { in: '1h' }],
      ['schedule', { every: '1h', end: T0 + 2 * HOUR }],
    ])(
      'is delivered, or dead with the reason, and blocks no other message (%s)',
      async (_, timing) => {
        const { pitstop, tester, ids, errors } = await start(connect, timing);
        await pitstop.start();
        const happened = await tester.advance('1 day');
        expect(errors).toEqual([]);

        const acked = happened.filter(({ outcome }) => outcome === 'acked').map(({ id }) => id);
        const left = await listAll(pitstop);
        expect(left).toMatchObject(left.map(({ id }) => ({ id, ...EXPLAINED })));
        const seen = new Set([...acked, ...left.flatMap(({ id, scheduleId }) => [id, scheduleId])]);
        expect(ids.filter((id) => !seen.has(id))).toEqual([]);
        expect(Math.min(acked.length, left.length)).toBeGreaterThan(15);
        expect(await pitstop.removeMany({ state: 'dead' })).toBe(left.length);
      },
    );

    it('can be shown, counted and run now', async () => {
      const { pitstop, ids } = await start(connect, { every: '1h', limit: 2 });
      expect((await pitstop.stats()).topics).not.toHaveLength(0);
      for (const id of ids) {
        const stored = await pitstop.get(id);
        const around = { upcoming: pitstop.upcoming(stored, 2), now: pitstop.now() } as any;
        const shown = JSON.parse(JSON.stringify(toMessage(stored, around, new Redactor({}))));
        expect(shown).toMatchObject({
          id,
          topic: expect.any(String),
          attempts: expect.any(Number),
        });
        expect([id, await pitstop.runNow(id)]).toEqual([id, stored.state !== 'running']);
      }
    });

    it('is repaired by storing it again', async () => {
      const { pitstop, tester, ids, errors } = await start(connect, { in: '1h' });
      // Two edits cannot be repaired: a store is refused if its id is under another topic, and it
      // waits for a lease that never ends.
      const mendable = ids.filter((id) => !/^(topic|lease_end 8)/.test(id));
      await pitstop.storeMany(mendable.map((id) => ({ message: { id }, in: '1h' })));
      await pitstop.start();
      const happened = await tester.advance('1 day');
      const acked = happened.filter(({ outcome }) => outcome === 'acked').map(({ id }) => id);
      expect(acked).toEqual(expect.arrayContaining(mendable));
      expect(errors).toEqual([]);
    });
  });
}
