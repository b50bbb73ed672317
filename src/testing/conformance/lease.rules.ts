import type { MessageRecord } from '../../storage/record.js';
import {
  ack,
  backlog,
  DEAD,
  LATER,
  LEASE_END,
  leaseOf,
  nack,
  NOW,
  PROGRESS,
  record,
} from './records.js';
import { same } from './same.js';
import type { Rule, Rules, Trial } from './trial.js';

/** Each way in which the holder of a running record loses its lease. */
const LOSSES: Record<string, (t: Trial, running: MessageRecord) => Promise<unknown>> = {
  'another claim took over': (t) => t.claimOne({ now: LEASE_END }),
  'another claim took over and nacked': async (t) =>
    t.storage.settle([nack(await t.claimOne({ now: LEASE_END }))]),
  'another claim took over and acked': async (t) =>
    t.storage.settle([ack(await t.claimOne({ now: LEASE_END }))]),
  'a replace that another claim took over': async (t, { id }) => {
    await t.put(record(id));
    await t.claimOne({ now: LEASE_END });
  },
  'a remove': (t, { id }) => t.storage.remove([id]),
  'a remove and a new put': async (t, { id }) => {
    await t.storage.remove([id]);
    await t.put(record(id));
  },
  'a remove, a new put and its claim': async (t, { id }) => {
    await t.storage.remove([id]);
    await t.running(id);
  },
  'a move': (t, running) => t.storage.move(running, PROGRESS),
  'its own settle': (t, running) => t.storage.settle([nack(running, { ...PROGRESS, attempts: 1 })]),
};

const fencingRules = Object.entries(LOSSES).map(([loss, lose]): [string, Rule] => [
  `after ${loss}, the old token changes nothing`,
  async (t) => {
    const running = await t.running('a');
    await lose(t, running);
    const before = await t.storage.get('a');
    const deadOccurrence = record('occurrence', DEAD);

    same(await t.storage.held([leaseOf(running)]), [false]);
    same(await t.storage.renew([leaseOf(running)], LATER + 1000), [false]);
    same(await t.storage.settle([{ ...nack(running), deadOccurrence }]), [false]);
    const acked = await t.storage.settle([{ ...ack(running), deadOccurrence }]);
    // A backend may be unable to tell who deleted a record.
    if (before) same(acked, [false]);
    same(await t.storage.get('a'), before);
    await t.lacks('occurrence');
  },
]);

export const leaseRules: Rules = {
  async 'renew moves the lease and visibleAt forward, and never back'(t) {
    const running = await t.running('a');
    for (const leaseEnd of [LATER, LATER, LEASE_END]) {
      same(await t.storage.renew([leaseOf(running)], leaseEnd), [true]);
      await t.has({ ...running, leaseEnd: LATER, visibleAt: LATER });
    }
    same(await t.claim({ now: LATER - 1 }), []);
  },

  async 'a lease outlives a replace, and renew keeps the new version hidden'(t) {
    const running = await t.running('a');
    const next = record('a');
    await t.put(next);
    same(await t.storage.held([leaseOf(running)]), [true]);
    same(await t.storage.renew([leaseOf(running)], LATER), [true]);
    await t.has({ ...next, token: running.token, leaseEnd: LATER, visibleAt: LATER });
  },

  async 'renew does not lower the visibleAt of a new version that is due later'(t) {
    const running = await t.running('a');
    const next = record('a', { dueAt: LATER });
    await t.put(next);
    await t.storage.renew([leaseOf(running)], LEASE_END + 1);
    await t.has({ ...next, token: running.token, leaseEnd: LEASE_END + 1 });
  },

  async 'renew and held answer for each lease in order, and held writes nothing'(t) {
    await t.put(...backlog(3));
    const first = await t.claimOne();
    const second = await t.claimOne();
    const third = await t.claimOne();
    const leases = [
      leaseOf(third),
      { ...leaseOf(second), token: leaseOf(first).token },
      { ...leaseOf(first), id: 'unknown' },
      leaseOf(first),
    ];
    same(await t.storage.held(leases), [true, false, false, true]);
    await t.has(first, second, third);
    same(await t.storage.renew(leases, LATER), [true, false, false, true]);
    await t.has(second);
  },

  async 'renew touches only the records named, of all that share a token'(t) {
    await t.put(...backlog(2));
    const claimed = await t.claim({ now: NOW });
    same(await t.storage.renew(claimed.slice(0, 1).map(leaseOf), LATER), [true]);
    await t.has(...claimed.slice(1));
  },

  ...Object.fromEntries(fencingRules),
};
