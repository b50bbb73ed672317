import { IN_ORDER, MATCHES, putSample } from './query.rules.js';
import { DEAD, idsOf, LATER, leaseOf, NO_LEASE, NOW, PROGRESS, record } from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

export const operationRules: Rules = {
  async 'move sets the progress of a waiting, dead or leased record, and clears the lease'(t) {
    const leased = await t.running('a');
    const waiting = record('b');
    const dead = record('c', DEAD);
    await t.put(waiting, dead);
    for (const seen of [leased, waiting, dead]) {
      same(await t.storage.move(seen, PROGRESS), true);
      await t.has({ ...seen, ...PROGRESS, ...NO_LEASE });
    }
  },

  async 'move succeeds when it changes nothing'(t) {
    const seen = record('a', PROGRESS);
    await t.put(seen);
    same(await t.storage.move(seen, PROGRESS), true);
  },

  async 'move does nothing once the version, token or visibleAt is not as seen'(t) {
    const seen = await t.running('a');
    for (const stale of [{ version: 'old' }, { token: 'old' }, { token: null }, { id: 'gone' }]) {
      same(await t.storage.move({ ...seen, ...stale }, PROGRESS), false);
    }
    await t.storage.renew([leaseOf(seen)], LATER);
    same(await t.storage.move(seen, PROGRESS), false);
    await t.has({ ...seen, leaseEnd: LATER, visibleAt: LATER });
    await t.lacks('gone');
  },

  async 'revive makes a dead record visible now, with no attempts, and changes no more'(t) {
    const dead = record('a', { ...PROGRESS, ...DEAD, dueAt: NOW - 5 });
    const retrying = record('b', PROGRESS);
    await t.put(dead, retrying);
    same(await t.storage.revive({}, NOW), 1);
    await t.has({ ...dead, visibleAt: NOW, attempts: 0 }, retrying);
    same(await t.storage.revive({}, NOW), 0);
    same(idsOf(await t.claim()), ['a']);
  },

  async 'revive changes only the records that match its filter'(t) {
    await putSample(t);
    same(await t.storage.revive({ topic: 'sms', idPrefix: 'm:' }, NOW), 0);
    same(await t.storage.revive({ topic: 'sms' }, NOW), 1);
    same(await t.listIds({ state: 'dead' }), ['m:dead']);
  },

  async 'removeMany deletes the records that list would return, and returns their number'(t) {
    for (const [filter, ids] of MATCHES) {
      await putSample(t);
      same([filter, await t.storage.removeMany(filter, NOW)], [filter, ids.length]);
      same(
        await t.listIds(),
        IN_ORDER.filter((id) => !ids.includes(id)),
      );
      await t.storage.remove(IN_ORDER);
    }
  },

  async 'the pause of a topic is not listed, and outlasts the removal of all records'(t) {
    await t.storage.setPaused('sms', true);
    same(await t.listIds(), []);
    same(await t.storage.removeMany({}, NOW), 0);
    await t.put(record('a', { topic: 'sms' }));
    same(await t.claim({ topic: 'sms' }), []);
  },
};
