import fc from 'fast-check';
import { NEVER } from '../../src/core/schedule/schedule.js';
import type { MessageRecord } from '../../src/storage/record.js';
import type { PitstopStorage } from '../../src/storage/storage.js';
import {
  DEAD,
  HOURLY,
  leaseOf,
  NOW,
  putOf,
  record,
} from '../../src/testing/conformance/records.js';
import { same } from '../../src/testing/conformance/same.js';
import { Model } from './model.js';

// There are few ids and the times are close, so that calls often hit the same record or a boundary.
const IDS = ['a1', 'a2', 'a3', 'b1', 'b2'];
const TOPICS = ['x', 'y'];

const id = fc.constantFrom(...IDS);
const topic = fc.constantFrom(...TOPICS);
const offset = fc.integer({ min: -4, max: 3 });
const span = fc.integer({ min: 1, max: 5 });
const rarely = fc.nat(9).map((n) => n === 5);
/** Picks one of the records that were claimed so far, counting back from the latest. */
const pick = fc.nat(4);
const state = fc.constantFrom('scheduled', 'running', 'dead');
const idPrefix = fc.constantFrom('a', 'b1', 'dead');
const filter = fc.record({ topic, state, idPrefix }, { requiredKeys: [] });
const progress = fc.record({ due: offset, visible: offset, attempts: fc.nat(2), dead: rarely });

const put = fc.record({
  id,
  due: offset,
  missed: fc.constantFrom(null, null, 'once', 'all'),
  ifExists: fc.constantFrom('replace', 'replace', 'keep'),
  otherTopic: rarely,
  newer: fc.nat(29).map((n) => n === 15),
});
const quota = fc.record({ topic, slots: fc.nat(2), ahead: fc.nat(2) });
const settlement = fc.record({ pick, progress: fc.option(progress, { freq: 2 }), buries: rarely });

/** A storage and the model, which both get the same series of calls. */
export class Run {
  readonly model = new Model();
  readonly claimed: MessageRecord[] = [];
  now = NOW;
  private serial = 0;

  constructor(readonly storage: PitstopStorage) {}

  unique(): string {
    return `u${this.serial++}`;
  }

  progress({ due, visible, attempts, dead }: ValueOf<typeof progress>) {
    return {
      dueAt: this.now + due,
      visibleAt: dead ? NEVER : this.now + visible,
      attempts,
      remaining: attempts || null,
      firstTriedAt: attempts ? this.now : null,
      lastError: attempts ? { message: this.unique(), at: this.now } : null,
    };
  }

  leases(picks: number[]) {
    return picks.flatMap((n) => this.claimed.slice(-n - 1, -n || undefined)).map(leaseOf);
  }

  /** Leaves the store empty for the next run, which is quicker than making another. */
  async clear() {
    await this.storage.remove(IDS);
    await this.storage.removeMany({}, this.now);
    for (const name of TOPICS) await this.storage.setPaused(name, false);
  }
}

type ValueOf<A> = A extends fc.Arbitrary<infer T> ? T : never;

function step<T>(
  name: string,
  weight: number,
  input: fc.Arbitrary<T>,
  take: (run: Run, input: T) => unknown,
) {
  const arbitrary = input.map((value) => ({
    take: (run: Run) => take(run, value),
    [fc.toStringMethod]: () => `${name}(${JSON.stringify(value)})`,
  }));
  return { weight, arbitrary };
}

const some = <T>(item: fc.Arbitrary<T>, selector: (value: T) => unknown = (value) => value) =>
  fc.uniqueArray(item, { minLength: 1, maxLength: 3, selector });

export const anyStep = fc.oneof(
  step('wait', 3, span, (run, ms) => (run.now += ms)),

  step(
    'put',
    6,
    some(put, (one) => one.id),
    async (run, inputs) => {
      const puts = inputs.map(({ id, due, missed, ifExists, otherTopic, newer }) => {
        const fields = {
          format: newer && !run.model.records.has(id) ? 2 : 1,
          topic: id.startsWith('a') === otherTopic ? 'y' : 'x',
          dueAt: run.now + due,
          schedule: missed && { ...HOURLY, missed, anchor: run.now },
          retry: due % 2 ? { delay: run.now } : null,
        };
        return putOf(record(id, fields), ifExists);
      });
      const expected = puts.map((one) => run.model.put(one, run.now));
      same(await run.storage.put(puts, run.now), expected);
    },
  ),

  step(
    'claim',
    6,
    fc.tuple(
      some(quota, (one) => one.topic),
      span,
    ),
    async (run, [quotas, ms]) => {
      const claim = { quotas, token: run.unique(), now: run.now, leaseEnd: run.now + ms };
      const taken = await run.storage.claim(claim);
      for (const { topic, slots, ahead } of quotas) {
        let due = run.model.claimable(topic, run.now);
        const earliest = () => due.filter(({ visibleAt }) => visibleAt === due[0]?.visibleAt);
        const ofTopic = taken.filter((one) => one.topic === topic);
        for (const [n, claimed] of ofTopic.entries()) {
          const expected = earliest().find((one) => one.id === claimed.id);
          expect(n < slots || (n < slots + ahead && expected?.attempts === 0)).toBe(true);
          due = due.filter((one) => one !== expected);
          same(claimed, expected && run.model.lease(expected, claim));
        }
        const metRetry = ofTopic.length >= slots && earliest().some(({ attempts }) => attempts > 0);
        expect(due.length === 0 || ofTopic.length === slots + ahead || metRetry).toBe(true);
      }
      run.claimed.push(...taken.sort((a, b) => a.id.localeCompare(b.id)));
    },
  ),

  step('renew', 2, fc.tuple(some(pick), span), async (run, [picks, ms]) => {
    const leases = run.leases(picks);
    const expected = leases.map((lease) => run.model.renew(lease, run.now + ms));
    same(await run.storage.held(leases), expected);
    same(await run.storage.renew(leases, run.now + ms), expected);
  }),

  step(
    'settle',
    5,
    some(settlement, (one) => one.pick),
    async (run, inputs) => {
      const settlements = inputs.flatMap(({ pick, progress, buries }) =>
        run.leases([pick]).map((lease) => ({
          ...lease,
          progress: progress && run.progress(progress),
          ...(buries && { deadOccurrence: record(`dead-${lease.id}`, { ...DEAD, topic: 'x' }) }),
        })),
      );
      const expected = settlements.map((one) => run.model.settle(one));
      const settled = await run.storage.settle(settlements);
      // A backend may be unable to tell who deleted a record.
      const unknowable = settlements.map((one) => !one.progress && !run.model.records.has(one.id));
      same(
        settled,
        expected.map((matched, n) => matched || (unknowable[n] && settled[n])),
      );
    },
  ),

  step('remove', 1, some(id), async (run, ids) => {
    const expected = ids.map((one) => run.model.records.delete(one));
    same(await run.storage.remove(ids), expected);
  }),

  step('move', 2, fc.tuple(id, fc.boolean(), progress), async (run, [id, stale, input]) => {
    const seen = stale ? run.claimed.findLast((one) => one.id === id) : await run.storage.get(id);
    if (!seen) return;
    const to = run.progress(input);
    same(await run.storage.move(seen, to), run.model.move(seen, to));
  }),

  step('revive', 1, filter, async (run, { topic, idPrefix }) => {
    const expected = run.model.revive({ topic, idPrefix }, run.now);
    same(await run.storage.revive({ topic, idPrefix }, run.now), expected);
  }),

  step('removeMany', 1, filter, async (run, input) => {
    same(await run.storage.removeMany(input, run.now), run.model.removeMany(input, run.now));
  }),

  step('setPaused', 1, fc.tuple(topic, fc.boolean()), async (run, [topic, paused]) => {
    run.model.setPaused(topic, paused);
    await run.storage.setPaused(topic, paused);
  }),

  step('query', 3, filter, async ({ storage, model, now }, input) => {
    same(await storage.list({ ...input, limit: 3 }, now), model.list(input, now).slice(0, 3));
    same(Object.fromEntries(await storage.nextDue()), model.nextDue());
    const counts = await storage.count(now);
    same(
      counts.sort((a, b) => a.topic.localeCompare(b.topic)),
      model.count(now),
    );
  }),
);
