// A claim reads, leases and reads again. These tests come in between its requests.
import { jest } from '@jest/globals';
import { MongoStorage } from '../../src/index.js';
import { Messages } from '../../src/storage/mongo/messages.js';
import {
  HOURLY,
  LEASE_END,
  nack,
  NOW,
  PROGRESS,
  putOf,
  record,
  TOPIC,
} from '../../src/testing/conformance/records.js';
import { closeAfterEach } from '../storage/helpers.js';
import { describeMongo, mongoStore } from '../support/mongo.js';

const { later } = closeAfterEach();
afterEach(() => jest.restoreAllMocks());

describeMongo('a claim', () => {
  it('does not give an occurrence that another has acked, if the schedule is edited under its lease', async () => {
    const uri = await mongoStore();
    const [slow, quick] = [new MongoStorage({ uri }), new MongoStorage({ uri })];
    for (const storage of [slow, quick])
      await storage.open().then(() => later(() => storage.close()));
    const claim = (storage, token) =>
      storage.claim({
        quotas: [{ topic: TOPIC, slots: 1, ahead: 0 }],
        token,
        now: NOW,
        leaseEnd: LEASE_END,
      });
    const [first, second] = [NOW - 2, NOW - 1].map((dueAt) => ({
      dueAt,
      visibleAt: dueAt,
      attempts: 0,
    }));
    const edited = record('a', { ...second, schedule: { ...HOURLY, limit: 77 } });
    await quick.put([putOf(record('a', { ...first, schedule: HOURLY }))], NOW);

    const { write } = Messages.prototype;
    jest.spyOn(Messages.prototype, 'write').mockImplementationOnce(async function (...args) {
      const [claimed] = await claim(quick, 'quick');
      await quick.settle([nack(claimed, { ...PROGRESS, ...second })]);
      const result = await write.apply(this, args);
      await quick.put([putOf(edited)], NOW);
      return result;
    });
    expect(await claim(slow, 'slow')).toEqual([]);
    expect(await claim(slow, 'again')).toMatchObject([
      { version: edited.version, dueAt: second.dueAt, attempts: 1 },
    ]);
  });
});
