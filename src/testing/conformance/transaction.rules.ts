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
import { MissingCapability, needing, type Rule, type Rules, type Trial } from './trial.js';

type Check = (t: Trial, running: MessageRecord, transactions: Transactions) => Promise<void>;

/** Makes a rule that needs `transactions` with no `obstacle`. `check` gets a running record. */
function withTransactions(check: Check): Rule {
  return needing('transactions', async (t) => {
    const { transactions } = t.storage;
    if (!transactions || transactions.obstacle !== undefined) {
      throw new MissingCapability('transactions');
    }
    await check(t, await t.running('a'), transactions);
  });
}

/** A put stands in for the handler's own writes, because every backend can make one. */
const writeEffect = (t: Trial, session: unknown) =>
  t.storage.put([putOf(record('effect', { topic: 'effects' }))], NOW, session);

/** Makes a rule that nothing commits once `write` has changed the record outside the session. */
function lostTo(write: (t: Trial) => Promise<unknown>): Rule {
  return withTransactions(async (t, running, transactions) => {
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
  'the work commits together with its settlement': withTransactions(
    async (t, running, transactions) => {
      const committed = await transactions.run(leaseOf(running), async (session) => {
        await writeEffect(t, session);
        await t.lacks('effect');
        return nack(running);
      });
      same(committed, true);
      same(await t.listIds(), ['effect', 'a']);
      await t.has({ ...running, ...PROGRESS, ...NO_LEASE });
    },
  ),

  'work that throws leaves nothing': withTransactions(async (t, running, transactions) => {
    const run = transactions.run(leaseOf(running), async (session) => {
      await writeEffect(t, session);
      throw new Error('The handler failed.');
    });
    await assert.rejects(run, /The handler failed/);
    await t.has(running);
    await t.lacks('effect');
  }),

  'a replace from inside the session commits': withTransactions(
    async (t, running, transactions) => {
      const next = record('a');
      const committed = await transactions.run(leaseOf(running), async (session) => {
        await t.storage.put([putOf(next)], NOW, session);
        return ack(running);
      });
      same(committed, true);
      await t.has(next);
    },
  ),

  'after a takeover nothing commits': lostTo((t) => t.claimOne({ now: LEASE_END })),
  'after a remove from outside nothing commits': lostTo((t) => t.storage.remove(['a'])),
  'after a replace from outside nothing commits': lostTo((t) => t.put(record('a'))),
};
