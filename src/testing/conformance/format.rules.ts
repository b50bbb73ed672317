import { FORMAT } from '../../storage/record.js';
import { DEAD, idsOf, NOW, PROGRESS, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

const format = FORMAT + 1;

export const formatRules: Rules = {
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

  async 'a newer record is not claimed, and does not stand in the way'(t) {
    const newer = record('a', { format, dueAt: NOW - 1, attempts: 1 });
    await t.put(newer, record('b'), record('c', { format, topic: 'sms' }));
    same(await t.storage.nextDue(), new Map([[TOPIC, NOW]]));
    same(await t.storage.nextDue([TOPIC, 'sms']), new Map([[TOPIC, NOW]]));
    same(idsOf(await t.claim({ slots: 0, ahead: 1 })), ['b']);
    same(await t.claim(), []);
    await t.has(newer);
  },

  async 'no query or operation sees a newer record'(t) {
    const [waiting, dead] = [record('a', { format }), record('b', { format, ...DEAD })];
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
