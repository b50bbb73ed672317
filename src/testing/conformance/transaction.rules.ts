import assert from 'node:assert/strict';
import type { MessageRecord } from '../../storage/record.js';
import type { Transactions } from '../../storage/storage.js';
import {
  ack,
  LEASE_END,
  leaseOf,
  nack,
  NO_LEASE,
  NOW,
  PROGRESS,
  putOf,
  record,
} from './records.js';
import { same } from './same.js';
import type { Rules, Trial } from './trial.js';

type Check = (t: Trial, running: MessageRecord, transactions: Transactions) => Promise<void>;

/** A backend with no `transactions`, or with an obstacle to them, has nothing to show. */
function whereOffered(check: Check): Rules[string] {
  return async (t) => {
    const { transactions } = t.storage;
    if (!transactions || transactions.obstacle !== undefined) return;
    await check(t, await t.running('a'), transactions);
  };
}

/** A put stands in for the handler's own writes: it is the one that every backend can make. */
const writeEffect = (t: Trial, session: unknown) =>
  t.storage.put([putOf(record('effect', { topic: 'effects' }))], NOW, session);

function lostTo(write: (t: Trial) => Promise<unknown>): Rules[string] {
  return whereOffered(async (t, running, transactions) => {
    await write(t);
    const before = await t.storage.get('a');
    const committed = await transactions.run(leaseOf(running), async (session) => {
      await writeEffect(t, session);
      return ack(running);
    });
    same(committed, false);
    same(await t.storage.get('a'), before);
    await t.lacks('effect');
  });
}

export const transactionRules: Rules = {
  'the work commits together with its settlement': whereOffered(async (t, running, offered) => {
    const committed = await offered.run(leaseOf(running), async (session) => {
      await writeEffect(t, session);
      await t.lacks('effect');
      return nack(running);
    });
    same(committed, true);
    same(await t.listIds(), ['effect', 'a']);
    await t.has({ ...running, ...PROGRESS, ...NO_LEASE });
  }),

  'work that throws leaves nothing': whereOffered(async (t, running, offered) => {
    const run = offered.run(leaseOf(running), async (session) => {
      await writeEffect(t, session);
      throw new Error('The handler failed.');
    });
    await assert.rejects(run, /The handler failed/);
    await t.has(running);
    await t.lacks('effect');
  }),

  'a replace from inside the session commits': whereOffered(async (t, running, offered) => {
    const next = record('a');
    const committed = await offered.run(leaseOf(running), async (session) => {
      await t.storage.put([putOf(next)], NOW, session);
      return ack(running);
    });
    same(committed, true);
    await t.has(next);
  }),

  'after a takeover nothing commits': lostTo((t) => t.claimOne({ now: LEASE_END })),
  'after a remove from outside nothing commits': lostTo((t) => t.storage.remove(['a'])),
  'after a replace from outside nothing commits': lostTo((t) => t.put(record('a'))),
};
