// Tests that an index build does not wait for a long transaction, because all writes would queue
// behind it. Each test's transaction stays open until the writes are done, so a queued write hangs.
import { jest } from '@jest/globals';
import { deferred, each, expectDelivery, handler } from '../../support/app.js';
import { describeReplicated } from '../../support/mongo.js';
import { closeAfterEach } from '../helpers.js';
import { bootOnMongo, builtIndex } from './support.js';

const { later } = closeAfterEach();
const providers = [handler('default', () => {})];

async function bootWithMessage(given = {}) {
  const app = await bootOnMongo({ providers, ...given });
  // On an empty collection, an index is ready at once.
  await app.pitstop.store({ id: 'daily' }, { every: '1 day' });
  return { ...app, storage: app.runtime.requests.storage.backend };
}

async function begin({ connection }) {
  const session = await connection.startSession();
  later(() => session.endSession());
  session.startTransaction();
  return session;
}

/** Opens a transaction that holds the collection's lock. A read is enough for that. */
async function lock(app, collection = app.messages) {
  const session = await begin(app);
  await collection.find({}, { session }).toArray();
  return session;
}

/** Resolves when the app next sends a `createIndexes` whose first index meets the condition. */
function nextBuild({ connection }, matches = (_index) => true) {
  return new Promise((resolve) =>
    connection.getClient().on('commandStarted', ({ command }) => {
      if (command.createIndexes && matches(command.indexes[0])) resolve(command);
    }),
  );
}

describeReplicated('while a transaction is open, messages are stored and delivered', () => {
  it('and schedules are listed, before the on-demand indexes are built', async () => {
    const app = await bootWithMessage();
    const session = await lock(app);
    // There are more lists than may be in flight at once.
    const lists = Array.from({ length: 10 }, () => app.pitstop.list({ recurring: true }));
    for (const { items } of await Promise.all(lists)) {
      expect(items).toMatchObject([{ id: 'daily' }]);
    }
    await expectDelivery(app);

    await session.commitTransaction();
    await builtIndex(app.messages, 'pitstop_recurring');
    expect(app.logs).toEqual([]);
  });

  it("before the extension's index is built, for which a message with a key waits", async () => {
    const first = await bootWithMessage();
    await first.messages.dropIndex('pitstop_keyed');
    const session = await lock(first);
    const app = await bootOnMongo({ uri: first.uri });
    const storing = app.pitstop.store({ id: 'keyed' }, { key: 'a' });
    await nextBuild(app);
    await expectDelivery(first, app.pitstop);

    await Promise.all([
      each(first.events, 'acked', ['keyed']),
      session.commitTransaction(),
      storing,
    ]);
    await builtIndex(first.messages, 'pitstop_keyed');
  });

  it('before a boot builds a lost index of the history', async () => {
    const app = await bootWithMessage({ options: { keepHistory: '1 day', autoStart: false } });
    const history = app.connection.db.collection('pitstop_history');
    const deliver = async () => {
      const { id } = await app.pitstop.store({}, {});
      await Promise.all([each(app.events, 'acked', [id]), app.pitstop.start()]);
    };
    await deliver();
    app.runtime.maintenance.scheduler.stop();
    await history.dropIndex('topic');
    const session = await lock(app, history);
    const [tried, opening] = [nextBuild(app), app.storage.history.open()];
    await tried;
    await deliver();

    await session.commitTransaction();
    await opening;
    await builtIndex(history, 'topic');
  });

  it('and a boot goes on without a lost index, which a later repair builds', async () => {
    const first = await bootWithMessage();
    first.runtime.storeRepair.stop();
    await first.messages.dropIndex('pitstop_running');
    const session = await lock(first);
    const app = await bootOnMongo({ uri: first.uri, init: false });
    const [tried, booting] = [nextBuild(app), app.app.init()];
    await tried;
    let skipped = 11_000;
    const now = performance.now.bind(performance);
    const clock = jest.spyOn(performance, 'now').mockImplementation(() => now() + skipped);
    later(() => clock.mockRestore());
    await booting;
    app.runtime.storeRepair.stop();
    expect(app.logs).toEqual([expect.stringContaining('"pitstop" lacks indexes')]);
    await expectDelivery(first, app.pitstop);

    await session.commitTransaction();
    skipped += 60_000;
    expect(await app.runtime.requests.storage.repair()).toBe(true);
    await builtIndex(first.messages, 'pitstop_running');
  });
});

describeReplicated('a transaction that begins as an index build starts', () => {
  const isReal = ({ name }) => name !== 'pitstop_trial';

  it('waits for the build, so that the build can commit', async () => {
    const app = await bootWithMessage();
    // On a slow machine, even this build could outlast the usual delay.
    app.storage.state.connection.transactionGate.maxDelay = 60_000;
    const session = await begin(app);
    const storing = nextBuild(app, isReal).then(() => app.pitstop.store({}, { in: '1h', session }));
    await Promise.all([app.pitstop.list({ recurring: true }), storing]);
    await builtIndex(app.messages, 'pitstop_recurring');
    await expectDelivery(app);
    await session.commitTransaction();
  });

  it('waits only briefly for a long build, and not at all if it holds a lock', async () => {
    const app = await bootWithMessage();
    const gate = app.storage.state.connection.transactionGate;
    const [early, late] = [await begin(app), await begin(app)];
    // An earlier transaction of the same session does not count.
    await app.pitstop.store({ id: 'ended' }, { in: '1h', session: late });
    await late.commitTransaction();
    late.startTransaction();
    await app.pitstop.store({ id: 'first' }, { in: '1h', session: early });
    gate.closeDuring(deferred().promise);
    expect([gate.pass(early), gate.pass(late)]).toEqual([undefined, expect.any(Promise)]);
    await app.pitstop.store({ id: 'late' }, { in: '1h', session: late });
  });
});
