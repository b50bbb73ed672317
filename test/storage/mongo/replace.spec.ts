// Stores that replace existing messages share one statement. These tests interfere between the read
// and that statement.
import { jest } from '@jest/globals';
import { Messages } from '../../../src/storage/mongo/messages.js';
import { describeIf, servers } from '../../support/servers.js';
import { bootOnMongo } from './support.js';

afterEach(() => jest.restoreAllMocks());

describeIf(servers.mongod && servers.shape !== 'sharded')('stores of existing ids', () => {
  const ids = ['a', '$b', 'c'];

  async function start() {
    const app = await bootOnMongo({ options: { autoStart: false } });
    const store = (n, when = '1h') =>
      app.pitstop.storeMany(
        ids.map((id) => ({ id, message: { n, of: id, text: '$leaseEnd' }, in: when })),
      );
    await store(0);
    const statements = () => app.commands.flatMap(({ updates = [] }) => updates);
    const stored = async () =>
      (await Promise.all(ids.map((id) => app.pitstop.get(id)))).map(({ message }) => message);
    return { ...app, store, statements, stored };
  }

  const asOf = (n) => ids.map((id) => ({ n, of: id, text: '$leaseEnd' }));

  function aroundWrite(around) {
    const { write } = Messages.prototype;
    jest.spyOn(Messages.prototype, 'write').mockImplementationOnce(function (...args) {
      return around(() => write.apply(this, args), args[0]);
    });
  }

  it('share a statement, which gives each its own message and keeps a lease', async () => {
    const { store, statements, stored, messages } = await start();
    const leaseEnd = new Date('2100-01-01');
    await messages.updateOne({ _id: 'c' }, { $set: { token: 't', leaseEnd, visibleAt: leaseEnd } });
    const before = statements().length;
    const results = await store(1);
    expect([statements().length - before, await stored()]).toEqual([1, asOf(1)]);
    expect(await messages.findOne({ _id: 'c' })).toMatchObject({
      token: 't',
      visibleAt: leaseEnd,
      dueAt: results[2].dueAt,
    });
  });

  it('get a statement each if they are due soon, as one may be delivered before it is read again', async () => {
    const { store, statements } = await start();
    await store(1, '5s');
    // On a busy server, Pitstop may also send a write that only waits for a majority.
    const upserted = statements().flatMap(({ upsert, q }) => (upsert ? q._id : []));
    expect(new Set(upserted)).toEqual(new Set(ids));
  });

  it('are all written if one is removed, and another replaced, after they were read', async () => {
    const { store, stored, messages } = await start();
    aroundWrite(async (write) => {
      await messages.deleteOne({ _id: 'a' });
      await messages.updateOne({ _id: 'c' }, { $set: { version: 'other' } });
      return write();
    });
    await store(1);
    expect(await stored()).toEqual(asOf(1));
  });

  it('are all written if the response is lost, and a write that arrives late undoes no later store', async () => {
    const { store, stored, messages } = await start();
    let late;
    aroundWrite((_, writes) => ((late = writes), Promise.reject(new Error('Connection closed'))));
    await store(1);
    expect(await stored()).toEqual(asOf(1));
    await store(2);
    expect([(await messages.bulkWrite(late)).matchedCount, await stored()]).toEqual([0, asOf(2)]);
  });

  it('are written except for the one that a validator refuses', async () => {
    const { store, stored, connection } = await start();
    await connection.db.command({
      collMod: 'pitstop',
      validator: { $nor: [{ _id: '$b', 'message.n': 1 }] },
    });
    await expect(store(1)).rejects.toMatchObject({ failures: [{ id: '$b' }] });
    expect((await stored()).map(({ n }) => n)).toEqual([1, 0, 1]);
  });
});
