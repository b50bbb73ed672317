import { EXTENDED_FORMAT, FORMAT } from '../../storage/formats.js';
import {
  ack,
  DEAD,
  idsOf,
  LATER,
  leaseOf,
  NOW,
  PROGRESS,
  putOf,
  record,
  TOPIC,
} from './records.js';
import { same } from './same.js';
import { MissingCapability, needing, type Rules } from './trial.js';

/** A format that no release knows. It stands for a record that a newer release has stored. */
const format = FORMAT + 1;

export const formatRules: Rules = {
  'with extend, extended records are treated like plain ones': needing('extension', async (t) => {
    if (!t.storage.extend) throw new MissingCapability('extension');
    await t.storage.extend();
    const extended = { format: EXTENDED_FORMAT };
    await t.put(
      record('a', { ...extended, dueAt: NOW - 3 }),
      record('b', { dueAt: NOW - 2 }),
      record('c', { ...extended, dueAt: NOW - 1 }),
      record('d', { ...extended, ...DEAD, topic: 'sms' }),
    );
    same(await t.storage.nextDue(), new Map([[TOPIC, NOW - 3]]));
    same(await t.listIds(), ['a', 'b', 'c', 'd']);
    same(await t.listIds({ idPrefix: 'c' }), ['c']);
    same(await t.storage.histogram({ from: NOW - 3, step: 2, steps: 2 }, NOW), [2, 1]);

    const claimed = await t.claim({ slots: 2 });
    same(idsOf(claimed), ['a', 'b']);
    same(await t.listIds({ state: 'running' }), ['a', 'b']);
    const counts = (await t.storage.count(NOW)).find(({ topic }) => topic === TOPIC);
    same([counts?.running, counts?.scheduled], [2, 1]);
    same(await t.storage.renew(claimed.map(leaseOf), LATER), [true, true]);
    same(await t.storage.settle(claimed.map(ack)), [true, true]);

    await t.storage.setPaused(TOPIC, true);
    same(await t.claim(), []);
    same(await t.storage.revive({}, NOW), 1);
    same(await t.storage.removeMany({ state: 'scheduled' }, NOW), 2);
  }),

  async 'get and remove see a newer record, and put refuses its id'(t) {
    const newer = record('a', { format });
    await t.put(newer);
    for (const ifExists of ['replace', 'keep'] as const) {
      same(await t.storage.put([putOf(record('a'), ifExists)], NOW), [
        { action: 'refuse', topic: TOPIC, format },
      ]);
    }
    await t.has(newer);
    same(await t.storage.remove(['a']), [true]);
    await t.lacks('a');
  },

  async 'a newer record is not claimed, and does not block other records'(t) {
    const newer = record('a', { format, dueAt: NOW - 1, attempts: 1 });
    await t.put(newer, record('b'), record('c', { format, topic: 'sms' }));
    same(await t.storage.nextDue(), new Map([[TOPIC, NOW]]));
    same(await t.storage.nextDue([TOPIC, 'sms']), new Map([[TOPIC, NOW]]));
    same(idsOf(await t.claim({ slots: 0, ahead: 1 })), ['b']);
    same(await t.claim(), []);
    await t.has(newer);
  },

  async 'no query or operation sees a newer record'(t) {
    const waiting = record('a', { format });
    const dead = record('b', { format, ...DEAD });
    await t.put(waiting, dead);
    for (const filter of [{}, { topic: TOPIC }, { idPrefix: 'a' }, { state: 'dead' } as const]) {
      same(await t.listIds(filter), []);
      same(await t.storage.removeMany(filter, NOW), 0);
    }
    same(await t.storage.count(NOW), []);
    same(await t.storage.histogram({ from: NOW, step: 1, steps: 1 }, NOW), [0]);
    same(await t.storage.revive({}, NOW), 0);
    same(await t.storage.move(waiting, PROGRESS), false);
    await t.has(waiting, dead);
  },
};
