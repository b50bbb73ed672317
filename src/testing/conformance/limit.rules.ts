import { Countdown, type Deadline } from '../../core/deadline.js';
import { ack, backlog, idsOf, LATER, LEASE_END, NOW, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules } from './trial.js';

const within = <T>(request: (deadline: Deadline) => Promise<T>) =>
  new Countdown({ length: 50_000, lockWait: 20_000 }).run(request);

/** A backend with no `claimsExcept` has nothing to show. */
const whereOffered =
  (rule: Rules[string]): Rules[string] =>
  async (t) =>
    t.storage.claimsExcept ? rule(t) : undefined;

export const limitRules: Rules = {
  async 'a deadline that is not reached changes no result'(t) {
    const { storage } = t;
    const puts = ['a', 'b', 'c'].map((id) => putOf(record(id)));
    const inserted = puts.map(() => ({ action: 'insert', dueAt: NOW }));
    same(await within((deadline) => storage.put(puts, NOW, undefined, deadline)), inserted);
    const ids = ['b', 'none', 'c'];
    same(await within((deadline) => storage.remove(ids, undefined, deadline)), [true, false, true]);

    const quotas = [{ topic: TOPIC, slots: 9, ahead: 0 }];
    const claim = { quotas, token: 't', now: NOW, leaseEnd: LEASE_END };
    const acks = (await within((deadline) => storage.claim(claim, deadline))).map(ack);
    same(await within((deadline) => storage.renew(acks, LATER, deadline)), [true]);
    same(await within((deadline) => storage.settle(acks, deadline)), [true]);
    same(await t.listIds(), []);
  },

  'a claim looks past its exceptions, which use none of its quota': whereOffered(async (t) => {
    const due = backlog(5);
    await t.put(...due);
    const except = [due[0]!, due[2]!];
    same(idsOf(await t.claim({ slots: 2, except })), idsOf([due[1]!, due[3]!]));
    await t.has(...except);
  }),

  'an exception holds for one version of one id': whereOffered(async (t) => {
    const [a, b] = [record('a'), record('b')];
    await t.put(a, b);
    const except = [
      { id: 'a', version: 'older' },
      { id: 'other', version: 'none' },
    ];
    same(idsOf(await t.claim({ slots: 1, except })), ['a']);
    same(idsOf(await t.claim({ except: [{ id: 'other', version: b.version }] })), ['b']);
  }),
};
