import { NEVER } from '../../core/schedule/schedule.js';
import { ack, backlog, DEAD, idsOf, LATER, LEASE_END, NOW, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

/**
 * Builds records with these `attempts`, due in this order. Their ids are `'0'`, `'1'` and so on.
 */
const tried = (...attempts: number[]) =>
  attempts.map((count, n) => record(String(n), { dueAt: NOW - 100 + n, attempts: count }));

export const claimRules: Rules = {
  async 'a claim sets the lease, counts an attempt, and returns the updated record'(t) {
    const stored = record('a', { attempts: 2, dueAt: NOW - 5 });
    await t.put(stored);
    const leased = {
      ...stored,
      token: 't',
      leaseEnd: LEASE_END,
      visibleAt: LEASE_END,
      attempts: 3,
    };
    same(await t.claim({ token: 't' }), [leased]);
    await t.has(leased);
  },

  async 'a record is claimed at its visibleAt, and not a millisecond before'(t) {
    await t.put(record('a', { dueAt: NOW - 1000, visibleAt: NOW }));
    same(await t.claim({ now: NOW - 1 }), []);
    same(idsOf(await t.claim()), ['a']);
  },

  async 'a lease hides a record until its end, and then it can be taken over'(t) {
    const first = await t.running('a');
    same(await t.claim({ now: LEASE_END - 1 }), []);
    same(await t.claim({ now: LEASE_END, token: 'second', leaseEnd: LATER }), [
      { ...first, token: 'second', leaseEnd: LATER, visibleAt: LATER, attempts: 2 },
    ]);
  },

  async 'records are claimed in order of visibleAt, whatever their ids, due times or order of storing'(
    t,
  ) {
    const visibleAt = { a: NOW - 1, b: NOW - 4, c: NOW - 2, d: NOW - 5, e: NOW - 3 };
    const entries = Object.entries(visibleAt);
    await t.put(...entries.map(([id, at], n) => record(id, { dueAt: n, visibleAt: at })));
    same(idsOf(await t.claim({ slots: 3 })), ['d', 'b', 'e']);
    same(idsOf(await t.claim({ slots: 3 })), ['c', 'a']);
  },

  async 'each topic has its own quota, and other topics are left alone'(t) {
    const unasked = backlog(2, 'c');
    await t.put(...backlog(9, 'a'), ...backlog(2, 'b'), ...unasked, ...backlog(1, 'd'));
    const slots = { a: 2, b: 5, d: 0, unknown: 1 };
    const quotas = Object.entries(slots).map(([topic, n]) => ({ topic, slots: n, ahead: 0 }));
    const ids = idsOf(await t.claim({ quotas }));
    const byTopic = ['a', 'b', 'c', 'd'].map((topic) => ids.filter((id) => id.startsWith(topic)));
    same(byTopic, [['a-0', 'a-1'], ['b-0', 'b-1'], [], []]);
    await t.has(...unasked);
  },

  async 'a quota with ahead leases up to that many more records'(t) {
    await t.put(...tried(0, 0, 0, 0, 0, 0));
    same(idsOf(await t.claim({ slots: 1, ahead: 2 })), ['0', '1', '2']);
    same(idsOf(await t.claim({ slots: 0, ahead: 2 })), ['3', '4']);
  },

  async 'slots may lease retries, but ahead stops at the first retry'(t) {
    const records = tried(1, 2, 0, 1, 0);
    await t.put(...records);
    same(idsOf(await t.claim({ slots: 2, ahead: 9 })), ['0', '1', '2']);
    same(await t.claim({ slots: 0, ahead: 9 }), []);
    await t.has(...records.slice(3));
  },

  async 'a retry on one topic does not stop another from claiming ahead'(t) {
    await t.put(...tried(1), ...backlog(2, 'sms'));
    const quotas = [TOPIC, 'sms'].map((topic) => ({ topic, slots: 0, ahead: 5 }));
    same(idsOf(await t.claim({ quotas })), ['sms-0', 'sms-1']);
  },

  async 'one claim leases a thousand records of sixteen topics, and one settle ends them'(t) {
    const topics = Array.from({ length: 16 }, (_, n) => `t${n}`);
    await t.put(...topics.flatMap((topic) => backlog(64, topic)));
    const claimed = await t.claim({
      quotas: topics.map((topic) => ({ topic, slots: 3, ahead: 60 })),
    });
    for (const topic of topics) {
      same(idsOf(claimed.filter((one) => one.topic === topic)), idsOf(backlog(63, topic)));
    }
    same(await t.storage.settle(claimed.map(ack)), new Array(1008).fill(true));
    same(await t.listIds(), topics.map((topic) => `${topic}-63`).sort());
  },

  async 'a dead record is never claimed'(t) {
    await t.put(record('a', DEAD));
    same(await t.claim({ now: NEVER - 2, leaseEnd: NEVER - 1 }), []);
  },

  async 'no client can claim from a paused topic until it is resumed'(t) {
    const other = await t.connect();
    await t.put(record('a'), record('b', { topic: 'sms' }));
    const quotas = [TOPIC, 'sms'].map((topic) => ({ topic, slots: 5, ahead: 5 }));
    same(await t.claim({ now: NOW - 1, quotas }), []);

    await other.setPaused(TOPIC, true);
    await other.setPaused(TOPIC, true);
    same(idsOf(await t.claim({ quotas })), ['b']);
    await other.setPaused(TOPIC, false);
    await other.setPaused('never paused', false);
    same(idsOf(await t.claim({ quotas })), ['a']);
  },

  async 'nextDue returns the earliest visibleAt of the topics asked for, or of all'(t) {
    same(await t.storage.nextDue(), new Map());
    await t.running('a');
    await t.put(
      record('b', { dueAt: LATER }),
      record('c', { topic: 'sms', dueAt: NOW - 9, visibleAt: LATER }),
      record('d', { topic: 'sms', dueAt: NOW + 7 }),
      record('e', { topic: 'Push', dueAt: NOW - 1 }),
    );
    const all = { [TOPIC]: LEASE_END, sms: NOW + 7, Push: NOW - 1 };
    same(await t.storage.nextDue(), new Map(Object.entries(all)));
    same(await t.storage.nextDue(['sms', 'unknown']), new Map([['sms', NOW + 7]]));
  },

  async 'nextDue leaves out a topic that is paused or has only dead records'(t) {
    await t.put(
      record('a', { topic: 'dead', ...DEAD }),
      record('b', { topic: 'held' }),
      record('c', DEAD),
      record('d'),
    );
    await t.storage.setPaused('held', true);
    same(await t.storage.nextDue(), new Map([[TOPIC, NOW]]));
    same(await t.storage.nextDue(['dead', 'held', TOPIC]), new Map([[TOPIC, NOW]]));
  },
};
