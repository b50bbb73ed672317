import { FORMAT } from '../../storage/formats.js';
import { DEAD, HOURLY, LATER, LEASE_END, NOW, PROGRESS, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

export const putRules: Rules = {
  async 'a new id is inserted, fresh or not'(t) {
    const a = record('a');
    const b = record('b', { dueAt: LATER });
    const c = record('c');
    same(await t.storage.put([{ ...putOf(a), fresh: true }], NOW), [
      { action: 'insert', dueAt: NOW },
    ]);
    same(await t.storage.put([putOf(b, 'keep'), { ...putOf(c), fresh: true }], NOW), [
      { action: 'insert', dueAt: LATER },
      { action: 'insert', dueAt: NOW },
    ]);
    await t.has(a, b, c);
    await t.lacks('d');
  },

  async 'a replace leaves nothing of the old version'(t) {
    const extras = { schedule: HOURLY, retry: { attempts: 2 }, scheduleId: 's', trace: 't' };
    await t.put(record('a', { ...PROGRESS, ...extras, payload: { old: true } }));
    const next = record('a');
    same(await t.put(next), [{ action: 'replace', dueAt: NOW }]);
    await t.has(next);
  },

  async 'a replace keeps the lease, and stays hidden until its end'(t) {
    const { token } = await t.running('a');
    const next = record('a');
    same(await t.put(next), [{ action: 'replace', dueAt: NOW }]);
    await t.has({ ...next, token, leaseEnd: LEASE_END, visibleAt: LEASE_END });
    same(await t.claim({ now: LEASE_END - 1 }), []);
  },

  async 'a replace that is due after the lease keeps its own time'(t) {
    const { token } = await t.running('a');
    const next = record('a', { dueAt: LATER });
    await t.put(next);
    await t.has({ ...next, token, leaseEnd: LEASE_END });
  },

  async 'an unchanged schedule gets only the new payload and retry'(t) {
    const running = await t.running('a', { schedule: HOURLY, remaining: 3, trace: 'first' });
    for (const retry of [{ delay: 5 }, null]) {
      const schedule = { ...HOURLY, anchor: LATER };
      const again = record('a', { schedule, retry, dueAt: LATER, remaining: 9, trace: 'second' });
      same(await t.put(again), [{ action: 'refresh', dueAt: NOW }]);
      await t.has({ ...running, payload: again.payload, retry });
    }
  },

  async 'a changed schedule replaces the old one'(t) {
    await t.put(record('a', { schedule: HOURLY }));
    const next = record('a', { schedule: { ...HOURLY, missed: 'all' }, dueAt: LATER });
    same(await t.put(next), [{ action: 'replace', dueAt: LATER }]);
    await t.has(next);
  },

  async 'keep leaves a waiting message and a running schedule alone'(t) {
    const running = await t.running('a', { schedule: HOURLY });
    const waiting = record('b', { dueAt: LATER });
    await t.put(waiting);
    const puts = ['a', 'b'].map((id) => putOf(record(id, { dueAt: NOW + 1 }), 'keep'));
    same(await t.storage.put(puts, NOW), [
      { action: 'keep', dueAt: NOW },
      { action: 'keep', dueAt: LATER },
    ]);
    await t.has(running, waiting);
  },

  async 'keep replaces a running one-off, and then keeps the version that waits'(t) {
    const { token } = await t.running('a');
    const next = record('a', { dueAt: LATER });
    same(await t.storage.put([putOf(next, 'keep')], NOW), [{ action: 'replace', dueAt: LATER }]);
    same(await t.storage.put([putOf(record('a'), 'keep')], NOW), [
      { action: 'keep', dueAt: LATER },
    ]);
    await t.has({ ...next, token, leaseEnd: LEASE_END });
  },

  async 'keep leaves a one-off whose lease has run out'(t) {
    const expired = await t.running('a');
    same(await t.storage.put([putOf(record('a', { dueAt: LATER }), 'keep')], LEASE_END), [
      { action: 'keep', dueAt: NOW },
    ]);
    await t.has(expired);
  },

  async 'a dead record is replaced, even by keep or by its own schedule'(t) {
    await t.put(record('a', DEAD), record('b', { ...DEAD, schedule: HOURLY }));
    const a = record('a');
    const b = record('b', { schedule: HOURLY });
    same(await t.storage.put([putOf(a, 'keep'), putOf(b)], NOW), [
      { action: 'replace', dueAt: NOW },
      { action: 'replace', dueAt: NOW },
    ]);
    await t.has(a, b);
  },

  async 'an id under another topic is refused, dead or not'(t) {
    const stored = [record('a'), record('b', DEAD)];
    await t.put(...stored);
    const puts = [
      putOf(record('a', { topic: 'sms' }), 'keep'),
      putOf(record('b', { topic: 'sms' })),
    ];
    const refusal = { action: 'refuse', topic: TOPIC, format: FORMAT };
    same(await t.storage.put(puts, NOW), [refusal, refusal]);
    await t.has(...stored);
  },

  async 'a mixed batch returns its results in order, and a refusal stops nothing'(t) {
    await t.put(record('a'), record('b', { schedule: HOURLY }), record('c'), record('e'));
    const d = record('d');
    const c = record('c', { dueAt: LATER });
    const puts = [
      putOf(record('e', { topic: 'sms' })),
      putOf(d),
      putOf(c),
      putOf(record('b', { schedule: HOURLY })),
      putOf(record('a'), 'keep'),
    ];
    same(
      (await t.storage.put(puts, NOW)).map(({ action }) => action),
      ['refuse', 'insert', 'replace', 'refresh', 'keep'],
    );
    await t.has(d, c);
  },

  async 'remove deletes in any state, and returns in order whether each record existed'(t) {
    await t.running('running');
    await t.put(record('waiting'), record('dead', DEAD), record('spared'));
    const ids = ['waiting', 'unknown', 'running', 'dead'];
    same(await t.storage.remove(ids), [true, false, true, true]);
    same(await t.storage.remove(ids), [false, false, false, false]);
    same(await t.listIds(), ['spared']);
  },
};
