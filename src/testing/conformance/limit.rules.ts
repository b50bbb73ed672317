import { Countdown, type Deadline } from '../../core/deadline.js';
import { ack, backlog, idsOf, LATER, LEASE_END, NOW, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';
import { MissingCapability, needing, type Rule, type Rules } from './trial.js';

const withDeadline = <T>(request: (deadline: Deadline) => Promise<T>) =>
  new Countdown({ length: 50_000, lockWait: 20_000 }).run(request);

/** Makes a rule that needs `claimsExcept`. */
function withClaimsExcept(rule: Rule): Rule {
  return needing('claimsExcept', async (t) => {
    if (!t.storage.claimsExcept) throw new MissingCapability('claimsExcept');
    return rule(t);
  });
}

export const limitRules: Rules = {
  async 'a deadline that is not reached changes no result'(t) {
    const { storage } = t;
    const puts = ['a', 'b', 'c'].map((id) => putOf(record(id)));
    const inserted = puts.map(() => ({ action: 'insert', dueAt: NOW }));
    same(await withDeadline((deadline) => storage.put(puts, NOW, undefined, deadline)), inserted);
    const ids = ['b', 'none', 'c'];
    same(await withDeadline((deadline) => storage.remove(ids, undefined, deadline)), [
      true,
      false,
      true,
    ]);

    const quotas = [{ topic: TOPIC, slots: 9, ahead: 0 }];
    const claim = { quotas, token: 't', now: NOW, leaseEnd: LEASE_END };
    const acks = (await withDeadline((deadline) => storage.claim(claim, deadline))).map(ack);
    same(await withDeadline((deadline) => storage.renew(acks, LATER, deadline)), [true]);
    same(await withDeadline((deadline) => storage.settle(acks, deadline)), [true]);
    same(await t.listIds(), []);
  },

  'a claim skips the records in except, at no cost to its quota': withClaimsExcept(async (t) => {
    const due = backlog(5);
    await t.put(...due);
    const except = [due[0]!, due[2]!];
    same(idsOf(await t.claim({ slots: 2, except })), idsOf([due[1]!, due[3]!]));
    await t.has(...except);
  }),

  'an entry of except matches one version of one id': withClaimsExcept(async (t) => {
    const a = record('a');
    const b = record('b');
    await t.put(a, b);
    const except = [
      { id: 'a', version: 'older' },
      { id: 'other', version: 'none' },
    ];
    same(idsOf(await t.claim({ slots: 1, except })), ['a']);
    same(idsOf(await t.claim({ except: [{ id: 'other', version: b.version }] })), ['b']);
  }),
};
