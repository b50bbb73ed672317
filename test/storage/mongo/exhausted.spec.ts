import { NEVER } from '../../../src/core/schedule/schedule.js';
import { Format } from '../../../src/storage/formats.js';
import { MongoStorage } from '../../../src/storage/mongo/mongo.storage.js';
import { LATER, LEASE_END, NOW, putOf, record } from '../../../src/testing/conformance/records.js';
import { describeMongo, mongoStore } from '../../support/mongo.js';
import { closeAfterEach } from '../helpers.js';

const { opened } = closeAfterEach();

describeMongo('a claim on MongoDB', () => {
  it('reports the next due time of each topic in which it leaves nothing due', async () => {
    const uri = await mongoStore();
    const storage = await opened(new MongoStorage({ uri, collection: 'pitstop' }));
    const stored = {
      lone: [{}],
      later: [{}, { format: Format.high, dueAt: LATER }],
      many: [{}, {}, {}],
      retry: [{ dueAt: NOW - 1 }, { attempts: 1 }],
      paused: [{}],
    };
    const puts = Object.entries(stored).flatMap(([topic, all]) =>
      all.map((fields, index) => putOf(record(topic + index, { topic, ...fields }))),
    );
    await storage.put(puts, NOW);
    await storage.setPaused('paused', true);

    const reported = {};
    await storage.claim({
      quotas: Object.keys(stored).map((topic) => ({
        topic,
        slots: 1,
        ahead: topic === 'retry' ? 5 : 1,
      })),
      ...{ token: 'token', now: NOW, leaseEnd: LEASE_END, turnEnd: LEASE_END },
      exhausted: (topic, at) => (reported[topic] = at),
    });
    expect(reported).toEqual({ lone: NEVER, later: LATER });
  });
});
