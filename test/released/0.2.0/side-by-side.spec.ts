import { itWithReleases } from '../../support/load-release.js';
import { deferred, times } from '../../support/app.js';
import { stores } from '../stores.js';
import { Fleet, STEP } from './fleet.js';
import { expectRateKept, handlerMakers, old, present } from './versions.js';

const RATE = { max: 3, per: 2 * STEP };
const KEYS = ['ann', 'bob'];

/** Work of every feature, which is stored round after round while the fleet changes. */
class Workload {
  rounds = 0;
  /** Every message that a handler finished, in that order. */
  readonly finished = [];
  readonly batches = [];
  readonly stepsRun = [];
  readonly ignoredRepeats = [];

  constructor(private readonly fleet: Fleet) {}

  join(library) {
    const { onMessage, onBatch } = handlerMakers(library);
    const finish = ({ id, topic }) => {
      this.finished.push({ id, topic, at: this.fleet.now, version: library.version });
    };
    const handle = ({ failsOnce, result }, context) => {
      if (failsOnce && context.attempt === 1) throw new Error('This message fails once.');
      finish(context);
      return result;
    };
    const handleBatch = (items) => {
      this.batches.push(items.map(({ context }) => context.id));
      for (const { context } of items) finish(context);
    };
    const handleFlow = async ({ id }, context) => {
      await context.step('first', () => this.stepsRun.push(`${id}: first`));
      const ends = await context.children('parts', [
        { topic: 'child', message: { result: 'early' } },
        { topic: 'child', message: { result: 'late' }, in: STEP },
      ]);
      const notice = await context.waitFor('paid', { timeout: '1h' });
      await context.step('last', () => this.stepsRun.push(`${id}: last`));
      finish(context);
      return [...ends.map(({ result }) => result), notice.value];
    };
    const providers = [
      onMessage('orders', { retry: { delays: [STEP] } }, handle),
      onMessage('sms', { perTopic: { rate: RATE } }, handle),
      onMessage('quota', {}, handle),
      onMessage('child', {}, handle),
      onMessage('flow', { steps: true }, handleFlow),
      onBatch('digest', { size: 3, wait: 4 * STEP }, handleBatch),
    ];
    return this.fleet.join(library, providers);
  }

  /** Stores one round through each app in turn, and lets one step pass after each. */
  async play(rounds) {
    for (let count = 0; count < rounds; count++) {
      const { apps } = this.fleet;
      await this.storeRound(apps[this.rounds % apps.length].pitstop, this.rounds);
      this.rounds++;
      await this.fleet.step();
    }
  }

  private async storeRound(pitstop, round) {
    // The two keys fail in turn, so that one of them waits for a retry whenever the fleet changes.
    const failingKey = KEYS[round % KEYS.length];
    await pitstop.storeMany([
      ...KEYS.map((key) => ({
        topic: 'orders',
        key,
        message: { id: `${key}-${round}`, failsOnce: key === failingKey },
      })),
      ...times(2, (index) => ({ topic: 'sms', message: { id: `sms-${round}-${index}` } })),
      { topic: 'digest', key: 'reader', message: { id: `digest-${round}` } },
      { topic: 'flow', message: { id: `flow-${round}` } },
      { topic: 'quota', oncePer: '1 day', message: { id: `quota-${round}` } },
    ]);
    await pitstop.notify(`flow-${round}`, 'paid', round);
    if (round === 0) return;
    // Another app stored this id in the round before, and it has been delivered since.
    const id = `quota-${round - 1}`;
    const { kept } = await pitstop.store({ id }, { topic: 'quota', oncePer: '1 day' });
    if (kept) this.ignoredRepeats.push(id);
  }

  finishedIn(topic) {
    return this.finished.filter((message) => message.topic === topic);
  }

  /** Gives the id that each round made with this prefix, in order. */
  idsOf(prefix) {
    return times(this.rounds, (round) => `${prefix}-${round}`);
  }
}

const idsIn = (messages) => messages.map(({ id }) => id);

async function expectWorkDoneOnce(work: Workload, pitstop) {
  for (const key of KEYS) {
    const line = idsIn(work.finishedIn('orders')).filter((id) => id.startsWith(key));
    expect(line).toEqual(work.idsOf(key));
  }

  const smsStarts = work.finishedIn('sms').map(({ at }) => at);
  expect(smsStarts).toHaveLength(2 * work.rounds);
  expectRateKept(smsStarts, RATE);

  expect(work.batches.flat()).toEqual(work.idsOf('digest'));
  expect(work.batches.map((batch) => batch.length)).toEqual(times(work.rounds / 3, () => 3));

  expect(idsIn(work.finishedIn('quota')).sort()).toEqual(work.idsOf('quota'));
  expect(work.ignoredRepeats).toEqual(work.idsOf('quota').slice(0, -1));

  const steps = work.idsOf('flow').flatMap((id) => [`${id}: first`, `${id}: last`]);
  expect([...work.stepsRun].sort()).toEqual(steps);
  expect(work.finishedIn('child')).toHaveLength(2 * work.rounds);

  const { items: rows } = await pitstop.history({ outcome: 'acked', limit: 1_000 });
  for (const [round, id] of work.idsOf('flow').entries()) {
    expect(rows.find((row) => row.id === id).result).toEqual(['early', 'late', round]);
  }
  expect(rows.map(({ id, release }) => `${id} by ${release}`).sort()).toEqual(
    work.finished.map(({ id, version }) => `${id} by ${version}`).sort(),
  );
}

const PAIRS = [
  { first: old, second: present },
  { first: present, second: old },
];

for (const { name, describe, create } of stores) {
  describe(`0.2.0 and the present source on one ${name} store`, () => {
    let fleet: Fleet;
    beforeEach(async () => {
      fleet = new Fleet(await create());
    });

    itWithReleases(
      'share the work of every feature, through a rollback and a new upgrade',
      async () => {
        const work = new Workload(fleet);
        const oldApp = await work.join(old);
        const rolledBack = await work.join(present);
        await work.play(3);

        await fleet.leave(rolledBack);
        await work.play(3);

        const upgraded = await work.join(present);
        await work.play(2);
        await fleet.leave(oldApp);
        await work.play(1);
        await fleet.drain();

        await expectWorkDoneOnce(work, upgraded.pitstop);
        // Each version was alone for a while, so neither can have left a feature to the other.
        for (const topic of ['orders', 'sms', 'digest', 'flow', 'child', 'quota']) {
          const versions = new Set(work.finishedIn(topic).map(({ version }) => version));
          expect({ topic, versions }).toEqual({ topic, versions: new Set(['0.2.0', 'present']) });
        }
        // On a busy machine, Pitstop takes a slow write to MongoDB for a lock, and sends it again.
        const expected = name === 'mongo' ? /This message fails once|is locked/ : /fails once/;
        expect(fleet.logs.filter((line) => !expected.test(line))).toEqual([]);
      },
    );

    itWithReleases.each(PAIRS)(
      '$second.version keeps to the key and the permits that $first.version holds',
      async ({ first, second }) => {
        const gate = deferred<void>();
        const started = [];
        const join = (library) => {
          const { onMessage } = handlerMakers(library);
          const hold = (_, { id }) => {
            started.push({ id, version: library.version });
            return gate.promise;
          };
          return fleet.join(library, [
            onMessage('orders', {}, hold),
            onMessage('sms', { concurrency: 2, perTopic: { concurrency: 3 } }, hold),
          ]);
        };
        const startedBy = (library) =>
          idsIn(started.filter(({ version }) => version === library.version)).sort();
        const sms = (id) => ({ topic: 'sms', message: { id } });

        const holder = await join(first);
        await holder.pitstop.store({ id: 'ann-1' }, { topic: 'orders', key: 'ann' });
        await holder.pitstop.storeMany([sms('sms-1'), sms('sms-2')]);
        await fleet.stepUntil(() => started.length === 3);

        const other = await join(second);
        await other.pitstop.store({ id: 'ann-2' }, { topic: 'orders', key: 'ann' });
        await other.pitstop.storeMany([sms('sms-3'), sms('sms-4')]);
        await fleet.stepUntil(() => started.length >= 4);
        // One more step gives either app the chance to start what it must not.
        await fleet.step();

        expect(startedBy(first)).toEqual(['ann-1', 'sms-1', 'sms-2']);
        expect(startedBy(second)).toEqual([expect.stringMatching(/^sms-/)]);
        expect((await other.pitstop.get('ann-2')).blockedBy).toEqual({
          reason: 'key',
          id: 'ann-1',
        });
        const workers = await other.pitstop.workers();
        expect(workers.map(({ release }) => release).sort()).toEqual(['0.2.0', 'present']);

        gate.resolve();
        await fleet.drain();
        expect(idsIn(started).sort()).toEqual([
          'ann-1',
          'ann-2',
          'sms-1',
          'sms-2',
          'sms-3',
          'sms-4',
        ]);
      },
    );

    itWithReleases.each(PAIRS)(
      'a parent on $first.version hears the children and the notice of $second.version',
      async ({ first, second }) => {
        const handleParent = async (_, { children, waitFor }) => {
          const entries = [2, 3].map((number) => ({ topic: 'child', message: { number } }));
          const ends = await children('squares', entries);
          const notice = await waitFor('paid', { timeout: '1h' });
          return [...ends.map(({ result }) => result), notice.value];
        };
        const square = ({ number }) => number * number;
        await fleet.join(first, [
          handlerMakers(first).onMessage('flow', { steps: true }, handleParent),
        ]);
        const { pitstop } = await fleet.join(second, [
          handlerMakers(second).onMessage('child', {}, square),
        ]);

        await pitstop.store({ id: 'parent' }, { topic: 'flow' });
        await fleet.stepUntil(
          async () => (await pitstop.get('parent')).waitingFor?.name === 'paid',
        );
        await pitstop.notify('parent', 'paid', 'in full');
        await fleet.drain();

        const { items } = await pitstop.history({ id: 'parent', outcome: 'acked' });
        expect(items).toMatchObject([{ release: first.version, result: [4, 9, 'in full'] }]);
      },
    );
  });
}
