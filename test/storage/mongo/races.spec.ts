// A claim and a settlement each take several requests. These tests write between those requests.
import { jest } from '@jest/globals';
import { MongoStorage } from '../../../src/index.js';
import { Format } from '../../../src/storage/formats.js';
import { Messages } from '../../../src/storage/mongo/messages.js';
import {
  ack,
  HOURLY,
  LEASE_END,
  nack,
  NOW,
  PROGRESS,
  putOf,
  record,
  TOPIC,
} from '../../../src/testing/conformance/records.js';
import { closeAfterEach } from '../helpers.js';
import { describeMongo, mongoStore } from '../../support/mongo.js';

const { later } = closeAfterEach();
afterEach(() => jest.restoreAllMocks());

async function twoStorages() {
  const uri = await mongoStore();
  const storages = [new MongoStorage({ uri }), new MongoStorage({ uri })];
  for (const storage of storages) await storage.open().then(() => later(() => storage.close()));
  return storages;
}

const claim = (storage, token, slots = 1) =>
  storage.claim({
    quotas: [{ topic: TOPIC, slots, ahead: 0 }],
    token,
    now: NOW,
    leaseEnd: LEASE_END,
  });

describeMongo('a claim', () => {
  it('returns a message once, even if a replace during the read makes it appear twice', async () => {
    const [slow, quick] = await twoStorages();
    const records = [record('a', { format: Format.high }), record('b')];
    await quick.put(
      records.map((each) => putOf(each)),
      NOW,
    );
    const replacement = record('b', { format: Format.high });

    const { send } = Messages.prototype;
    jest.spyOn(Messages.prototype, 'send').mockImplementation(async function (...args) {
      const found = await send.apply(this, args);
      if (found?.documents?.some(({ version }) => version === records[1].version)) {
        jest.restoreAllMocks();
        await quick.put([putOf(replacement)], NOW);
      }
      return found;
    });
    const claimed = [...(await claim(slow, 'slow', 5)), ...(await claim(slow, 'again', 5))];
    expect(claimed.map(({ version }) => version)).toEqual([
      records[0].version,
      replacement.version,
    ]);
  });

  it('does not return an occurrence that another process has acked, if the schedule is edited under its lease', async () => {
    const [slow, quick] = await twoStorages();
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

describeMongo('a settlement in the same batch as that of a replaced message', () => {
  it('counts as written, even if its message is claimed or stored again at once', async () => {
    const [slow, quick] = await twoStorages();
    const put = (...ids) =>
      quick.put(
        ids.map((id) => putOf(record(id))),
        NOW,
      );
    await put('acked', 'nacked', 'replaced');
    const claimed = await claim(slow, 'slow', 3);
    await put('replaced');

    const { write } = Messages.prototype;
    jest.spyOn(Messages.prototype, 'write').mockImplementationOnce(async function (...args) {
      const result = await write.apply(this, args);
      expect(await claim(quick, 'quick')).toMatchObject([{ id: 'nacked' }]);
      await put('acked');
      return result;
    });
    const settlements = claimed.map((each) =>
      each.id === 'nacked' ? nack(each, { ...PROGRESS, visibleAt: NOW }) : ack(each),
    );
    expect(await slow.settle(settlements)).toEqual([true, true, true]);
  });
});
