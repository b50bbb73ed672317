// A removal or a replace may take several requests. These tests change a record in between them.
import { jest } from '@jest/globals';
import { Format } from '../../src/storage/formats.js';
import { Messages } from '../../src/storage/mongo/messages.js';
import { Database } from '../../src/storage/postgres/database.js';
import { Standing } from '../../src/storage/record.js';
import { SqliteStorage } from '../../src/storage/sqlite/sqlite.storage.js';
import { DEAD, LATER, NOW, putOf, record, TOPIC } from '../../src/testing/conformance/records.js';
import { times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { claimAll, closeAfterEach } from './helpers.js';

const { opened } = closeAfterEach();
afterEach(() => jest.restoreAllMocks());

/**
 * The method through which each backend reads. The memory backend has no gap between a read and its
 * write.
 */
const READS: Record<string, [any, string]> = {
  sqlite: [SqliteStorage.prototype, 'read'],
  postgres: [Database.prototype, 'query'],
  mongo: [Messages.prototype, 'send'],
};

const parentOf = (index) => ({ id: 'parent', version: 'v', name: 'wait', index });
const child = (id, index, fields = {}) =>
  record(id, { format: Format.extended, terms: { parent: parentOf(index) }, ...fields });
const keyed = (id, fields = {}) =>
  record(id, { format: Format.lined, key: 'k', place: id, standing: Standing.waiting, ...fields });

function put(storage, ...records) {
  return storage.put(
    records.map((each) => putOf(each)),
    NOW,
  );
}

function giveChildren(storage, { id, version }) {
  const set = { format: Format.extended, summary: { revision: 'r', hasChildren: true } };
  return storage.amend([{ id, version, token: null, entries: [], set }]);
}

function start(storage, message) {
  return storage.mark([message], { from: 0, to: LATER, set: { standing: Standing.started } });
}

async function removeMany(storage, filter = {}) {
  const freed = [];
  const count = await storage.removeMany(filter, NOW, undefined, (ties) => freed.push(ties));
  return { count, freed };
}

for (const backend of backends.filter(({ name }) => name in READS)) {
  async function twoClients(): Promise<any[]> {
    const newClient = await backend.create();
    const clients = [await opened(newClient()), await opened(newClient())];
    for (const client of clients) await client.extend();
    return clients;
  }

  /**
   * Runs `work` after the real server has answered `count` requests, and before the backend
   * continues.
   */
  function afterRequests(count, work) {
    const [prototype, method] = READS[backend.name];
    const original = prototype[method];
    let answered = 0;
    const spy = jest.spyOn(prototype, method).mockImplementation(async function (...args) {
      const answer = await original.apply(this, args);
      answered++;
      if (answered === count) {
        spy.mockRestore();
        await work();
      }
      return answer;
    });
  }
  const afterTheRead = (work) => afterRequests(1, work);

  backend.describe(`removeMany, on ${backend.name}`, () => {
    it('does not report a child that is claimed before the delete', async () => {
      const [storage, other] = await twoClients();
      await put(storage, child('due', 0), child('later', 1, { dueAt: LATER }));
      afterTheRead(() => claimAll(other));
      expect(await removeMany(storage, { topic: TOPIC, state: 'scheduled' })).toEqual({
        count: 1,
        freed: [{ topic: TOPIC, parent: parentOf(1) }],
      });
      expect(await storage.get('due')).toMatchObject({ attempts: 1 });
    });

    it('does not report a child that another process deletes first', async () => {
      const [storage, other] = await twoClients();
      await put(storage, child('a', 0), child('b', 1));
      afterTheRead(() => other.remove(['a']));
      expect(await removeMany(storage)).toEqual({
        count: 1,
        freed: [{ topic: TOPIC, parent: parentOf(1) }],
      });
    });

    it('reports children that are stored before the delete', async () => {
      const [storage, other] = await twoClients();
      const parent = record('parent');
      await put(storage, parent, record('plain'));
      afterTheRead(() => giveChildren(other, parent));
      expect(await removeMany(storage)).toMatchObject({
        count: 2,
        freed: [{ childrenOf: parent.version }],
      });
    });

    it('reports a key that the record starts to block before the delete', async () => {
      const [storage, other] = await twoClients();
      const first = keyed('a');
      await put(storage, first, keyed('b'));
      afterTheRead(() => start(other, first));
      expect(await removeMany(storage)).toEqual({ count: 2, freed: [{ topic: TOPIC, key: 'k' }] });
    });

    it('reports the ties of the version that it deletes', async () => {
      const [storage, other] = await twoClients();
      await put(storage, child('a', 0), child('b', 1));
      afterTheRead(() => put(other, child('a', 2), record('b')));
      expect(await removeMany(storage)).toEqual({
        count: 2,
        freed: [{ topic: TOPIC, parent: parentOf(2) }],
      });
    });

    it('keeps a period of oncePer that begins before the delete', async () => {
      const [storage, other] = await twoClients();
      await put(storage, record('a'));
      const terms = { markedUntil: LATER };
      afterTheRead(() => put(other, record('a', { format: Format.extended, terms })));
      expect(await removeMany(storage)).toEqual({ count: 1, freed: [] });
      expect(await storage.get('a')).toMatchObject({ format: Format.mark, terms });
    });

    it('has reported every deleted child when a later chunk fails', async () => {
      const [storage] = await twoClients();
      const ids = times(2_100, (n) => `m${String(n).padStart(4, '0')}`);
      const isChild = (n) => n % 100 === 0;
      const records = ids.map((id, n) => (isChild(n) ? child(id, n, DEAD) : record(id, DEAD)));
      await put(storage, ...records);
      const told = [];
      const deadline = {
        within: (work) => (told.length > 0 ? Promise.reject(new Error('Gone')) : work()),
        serverTime: () => 30_000,
        progressed() {},
      };
      const freed = ({ parent }) => told.push(ids[parent.index]);
      await expect(storage.removeMany({ state: 'dead' }, NOW, deadline, freed)).rejects.toThrow();

      const left = new Set((await storage.peek({ ids })).map(({ id }) => id));
      expect(told.sort()).toEqual(ids.filter((id, n) => isChild(n) && !left.has(id)));
      expect(told).not.toHaveLength(0);
    });
  });

  // SQLite reads and writes in one transaction.
  if (backend.name === 'sqlite') continue;

  backend.describe(`a replace, on ${backend.name}`, () => {
    it('reports a key that the record starts to block before the write', async () => {
      const [storage, other] = await twoClients();
      const first = keyed('a');
      await put(storage, first);
      afterTheRead(() => start(other, first));
      expect(await put(storage, record('a'))).toMatchObject([{ ties: { key: 'k' } }]);
    });

    it('reports the key of the version that it replaces', async () => {
      const [storage, other] = await twoClients();
      await put(storage, keyed('a', { standing: Standing.started }));
      afterTheRead(() => put(other, keyed('a', { standing: Standing.started, key: 'other' })));
      expect(await put(storage, record('a'))).toMatchObject([{ ties: { key: 'other' } }]);
    });

    it('reports children that are stored under the same revision before the write', async () => {
      const [storage, other] = await twoClients();
      const parent = record('a', { format: Format.extended, summary: { revision: 'r' } });
      await put(storage, parent);
      afterTheRead(() => giveChildren(other, parent));
      expect(await put(storage, record('a'))).toMatchObject([
        { ties: { childrenOf: parent.version } },
      ]);
    });

    it('reports the children of the version that it replaces', async () => {
      const [storage, other] = await twoClients();
      const fields = { format: Format.extended, summary: { revision: 'r', hasChildren: true } };
      const second = record('a', fields);
      await put(storage, record('a', fields));
      afterTheRead(() => put(other, second));
      expect(await put(storage, record('a'))).toMatchObject([
        { ties: { childrenOf: second.version } },
      ]);
    });

    it('reports no ties of a record that another process deletes first', async () => {
      const [storage, other] = await twoClients();
      await put(storage, child('a', 0), child('b', 1));
      afterTheRead(() => other.remove(['b']));
      const results = await put(storage, record('new'), record('a'), record('b'));
      expect(results.map(({ ties }) => ties?.parent.index)).toEqual([undefined, 0, undefined]);
      expect(await storage.get('b')).toMatchObject({ format: Format.plain });
    });
  });

  if (backend.name === 'mongo') {
    backend.describe('a remove of several ids, on mongo', () => {
      it('does not silently delete a record that is stored again under a removed id', async () => {
        const [storage, other] = await twoClients();
        await put(storage, record('a'), record('b'));
        const again = child('a', 0);
        afterRequests(2, () => put(other, again));
        expect(await storage.remove(['a', 'b'])).toEqual([true, true]);
        expect(await storage.get('a')).toEqual(again);
      });
    });
  }

  if (backend.name === 'postgres') {
    backend.describe('a process that has not yet seen the extension, on postgres', () => {
      it.each([
        ['remove', (storage, freed) => storage.remove(['a'], undefined, undefined, freed)],
        [
          'removeMany',
          (storage, freed) => storage.removeMany({ ids: ['a'] }, NOW, undefined, freed),
        ],
      ])('reports the ties of a record that %s deletes', async (_, remove) => {
        const [storage, other] = await twoClients();
        await put(other, child('a', 0));
        storage.tables.extended = false;
        const freed = [];
        await remove(storage, (ties) => freed.push(ties));
        expect(freed).toEqual([{ topic: TOPIC, parent: parentOf(0) }]);
      });
    });
  }
}
