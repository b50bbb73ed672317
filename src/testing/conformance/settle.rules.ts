import {
  ack,
  backlog,
  DEAD,
  HOURLY,
  idsOf,
  LATER,
  LEASE_END,
  nack,
  NO_LEASE,
  NOW,
  PROGRESS,
  record,
} from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

const occurrence = (id = 'occurrence') => record(id, { ...DEAD, scheduleId: 'a' });

export const settleRules: Rules = {
  async 'sameVersion is ignored, or leaves a replaced record under its lease'(t) {
    const kept = await t.running('a');
    const replaced = await t.running('b');
    const next = record('b');
    await t.put(next);
    const before = await t.storage.get('b');
    const strict = [kept, replaced].map((claimed) => ({ ...ack(claimed), sameVersion: true }));
    const [first, second] = await t.storage.settle(strict);
    same(first, true);
    await t.lacks('a');
    await t.has(second ? { ...next, ...NO_LEASE } : before!);
  },

  async 'with no progress it deletes the record, and no other of its claim'(t) {
    await t.put(...backlog(2));
    const claimed = await t.claim();
    same(await t.storage.settle(claimed.slice(0, 1).map(ack)), [true]);
    same(await t.storage.list({ limit: 9 }, NOW), claimed.slice(1));
  },

  async 'with progress it writes all of it, nulls too, and clears the lease'(t) {
    const running = await t.running('a', { schedule: HOURLY, retry: { attempts: 9 } });
    same(await t.storage.settle([nack(running)]), [true]);
    await t.has({ ...running, ...PROGRESS, ...NO_LEASE });

    const empty = { attempts: 0, remaining: null, firstTriedAt: null, lastError: null };
    const progress = { ...empty, dueAt: 0, visibleAt: 0 };
    await t.storage.settle([nack(await t.claimOne({ now: PROGRESS.visibleAt }), progress)]);
    await t.has({ ...running, ...progress, ...NO_LEASE });
  },

  async 'a refresh keeps the version: the settlement applies, and the new payload stays'(t) {
    const running = await t.running('a', { schedule: HOURLY });
    const again = record('a', { schedule: HOURLY });
    await t.put(again);
    same(await t.storage.settle([nack(running)]), [true]);
    await t.has({ ...running, ...PROGRESS, ...NO_LEASE, payload: again.payload });
  },

  async 'after a replace, an ack or a nack only frees the new version, at its own time'(t) {
    for (const settlement of [ack, nack]) {
      for (const dueAt of [NOW + 1, LATER]) {
        const running = await t.running('a');
        const next = record('a', { dueAt });
        await t.put(next);
        same(await t.storage.settle([settlement(running)]), [true]);
        await t.has(next);
      }
    }
  },

  async 'after two replaces, the last one runs, and only once the first run has ended'(t) {
    const running = await t.running('a');
    await t.put(record('a', { dueAt: LATER }));
    const last = record('a', { dueAt: NOW - 1 });
    await t.put(last);
    same(await t.claim({ now: LEASE_END - 1 }), []);
    same(await t.storage.settle([ack(running)]), [true]);
    await t.has(last);
    same(idsOf(await t.claim()), ['a']);
  },

  async 'a mixed batch returns its results in order'(t) {
    const acked = await t.running('d');
    const nacked = await t.running('c');
    const replaced = await t.running('b');
    const lost = await t.running('a');
    const next = record('b');
    await t.put(next);
    const settlements = [ack(acked), ack({ ...lost, token: 'old' }), ack(replaced), nack(nacked)];
    same(await t.storage.settle(settlements), [true, false, true, true]);
    await t.has(lost, next, { ...nacked, ...PROGRESS, ...NO_LEASE });
    await t.lacks('d');
  },

  async 'of two leases on one id in a batch, only the current one is settled'(t) {
    const old = await t.running('a');
    const live = await t.claimOne({ now: LEASE_END });
    same(await t.storage.settle([ack(old), nack(live)]), [false, true]);
    await t.has({ ...live, ...PROGRESS, ...NO_LEASE });
  },

  async 'a late ack deletes nothing, though another ack of its batch has the current token'(t) {
    const old = await t.running('a');
    await t.put(record('b'));
    const claimed = await t.claim({ now: LEASE_END });
    const [live, other] = ['a', 'b'].map((id) => claimed.find((each) => each.id === id)!);
    same(await t.storage.settle([ack(old), ack(other!)]), [false, true]);
    await t.has(live!);
    await t.lacks('b');
  },

  async 'repeating it changes nothing, even once the record runs again'(t) {
    const settlement = { ...nack(await t.running('a')), deadOccurrence: occurrence() };
    await t.storage.settle([settlement]);
    await t.storage.remove(['occurrence']);
    const again = await t.claimOne({ now: PROGRESS.visibleAt });
    await t.storage.settle([settlement]);
    await t.has(again);
    await t.lacks('occurrence');
  },

  async 'a dead occurrence is inserted, whether its schedule goes on or ends'(t) {
    const goesOn = await t.running('a');
    const ends = await t.running('b');
    const first = occurrence('first');
    const second = occurrence('second');
    const settlements = [
      { ...nack(goesOn), deadOccurrence: first },
      { ...ack(ends), deadOccurrence: second },
    ];
    same(await t.storage.settle(settlements), [true, true]);
    await t.has(first, second, { ...goesOn, ...PROGRESS, ...NO_LEASE });
    await t.lacks('b');
  },

  async 'a dead occurrence does not overwrite a record with its id'(t) {
    const running = await t.running('a');
    const existing = occurrence();
    await t.put(existing);
    same(await t.storage.settle([{ ...nack(running), deadOccurrence: occurrence() }]), [true]);
    await t.has(existing, { ...running, ...PROGRESS, ...NO_LEASE });
  },

  async 'a replaced version leaves no dead occurrence'(t) {
    const running = await t.running('a');
    await t.put(record('a'));
    same(await t.storage.settle([{ ...nack(running), deadOccurrence: occurrence() }]), [true]);
    await t.lacks('occurrence');
  },
};
