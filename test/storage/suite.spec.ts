import { MemoryStorage } from '../../src/storage/memory/memory.storage.js';
import type { Lease, PitstopStorage } from '../../src/storage/storage.js';
import { storageConformance, type ConformanceRunner } from '../../src/testing/conformance/index.js';

type Fault = (sound: PitstopStorage) => Partial<PitstopStorage>;

/** Returns the names of the cases that a memory storage fails once it has this fault. */
async function failures(fault: Fault): Promise<string[]> {
  const cases = storageConformance(() => {
    const sound = new MemoryStorage();
    // Without `watch`, no case waits for a wake-up that the fault prevents.
    const faulty = Object.assign(Object.create(sound), { watch: undefined }, fault(sound));
    return () => faulty;
  });
  const failed: string[] = [];
  for (const { name, run } of cases) await run().catch(() => failed.push(name));
  return failed;
}

/** Copies the stored value of a field into each lease, so that the field always matches. */
function ignoring<T extends Lease>(field: keyof Lease, from: PitstopStorage, leases: readonly T[]) {
  return Promise.all(
    leases.map(async (lease) => ({
      ...lease,
      [field]: (await from.get(lease.id))?.[field] ?? lease[field],
    })),
  );
}

const TAKEOVER = 'renew and held: after another claim took over, the old token changes nothing';

const FAULTS: [string, string, Fault][] = [
  [
    'swaps without comparing the version',
    'the extension: of concurrent swaps that expect the same version, only one is written',
    (sound) => ({
      swap: (id, _, cell) =>
        sound
          .remove([id])
          .then(() => sound.swap(id, null, cell))
          .then(() => true),
    }),
  ],
  [
    'settles without the token',
    TAKEOVER,
    (sound) => ({ settle: async (batch) => sound.settle(await ignoring('token', sound, batch)) }),
  ],
  [
    'renews without the token',
    TAKEOVER,
    (sound) => ({
      renew: async (batch, end) => sound.renew(await ignoring('token', sound, batch), end),
    }),
  ],
  [
    'settles without the version',
    'settle: after a replace, an ack or a nack only frees the new version, at its own time',
    (sound) => ({ settle: async (batch) => sound.settle(await ignoring('version', sound, batch)) }),
  ],
  [
    'claims a millisecond early',
    'claim and nextDue: a record is claimed at its visibleAt, and not a millisecond before',
    (sound) => ({ claim: (claim) => sound.claim({ ...claim, now: claim.now + 1 }) }),
  ],
  [
    'reads its own clock',
    'put and remove: keep replaces a running one-off, and then keeps the version that waits',
    (sound) => ({ put: (puts) => sound.put(puts, Date.now()) }),
  ],
  [
    'looks for an id and inserts it in two requests',
    'races: of twenty keeps of one id, the one that inserts stays',
    (sound) => ({
      async put(puts, now) {
        const found = await Promise.all(puts.map(({ record }) => sound.get(record.id)));
        void sound.remove(puts.filter((_, n) => !found[n]).map(({ record }) => record.id));
        return sound.put(puts, now);
      },
    }),
  ],
];

describe('the conformance suite', () => {
  it('passes a sound storage that has no watch', async () => {
    expect(await failures(() => ({}))).toEqual([]);
  }, 60_000);

  it.each(FAULTS)(
    'fails a storage that %s',
    async (_, rule, fault) => {
      expect(await failures(fault)).toContain(rule);
    },
    60_000,
  );
});

describe('the rules of a capability that the backend lacks', () => {
  type Unsupported = ConformanceRunner['unsupported'];

  /** Each capability, with the members that take it from a memory storage. */
  const WITHOUT = {
    extension: { extend: undefined },
    keepsMarks: { keepsMarks: false },
    claimsExcept: { claimsExcept: false },
    getBrief: { getBrief: undefined },
    countFiner: { countFiner: undefined },
    getMany: { getMany: undefined },
    swapMany: { swapMany: undefined },
    topicsWithFormat: { topicsWithFormat: undefined },
    knowsExtendedJournals: { knowsExtendedJournals: false },
    history: { history: undefined },
    watch: { watch: undefined },
    transactions: {},
  };

  /** Runs the suite as a test runner would, and returns the names of its tests by result. */
  async function runSuite(members: object, unsupported: Unsupported, { canSkip = true } = {}) {
    const results = { passed: [], skipped: [], failed: [], errors: new Set<string>() };
    const declared = [];
    const declare = (name, run) => declared.push({ name, run });
    if (canSkip) declare.skip = (name) => results.skipped.push(name);
    const create = () => {
      const storage = Object.assign(new MemoryStorage(), members);
      return () => storage;
    };
    storageConformance(create, { describe: (_, body) => body(), it: declare, unsupported });
    for (const { name, run } of declared) {
      try {
        await run();
        results.passed.push(name);
      } catch (error) {
        results.failed.push(name);
        results.errors.add(error.message);
      }
    }
    return results;
  }

  it.each(Object.keys(WITHOUT) as Unsupported)(
    'are skipped if `unsupported` lists %s, and fail if it does not',
    async (capability) => {
      // The memory backend never has transactions.
      const others: Unsupported = capability === 'transactions' ? [] : ['transactions'];
      const unlisted = await runSuite(WITHOUT[capability], others);
      expect([...unlisted.errors]).toEqual([expect.stringContaining(`support '${capability}'`)]);

      const listed = await runSuite(WITHOUT[capability], [...others, capability]);
      expect(listed.failed).toEqual([]);
      expect(listed.passed).toEqual(unlisted.passed);
      expect(listed.skipped.sort()).toEqual([...unlisted.skipped, ...unlisted.failed].sort());
    },
  );

  it.each([
    ['watch', { watch: async () => {} }],
    ['transactions', { transactions: { obstacle: 'the server is standalone' } }],
  ])('fail if %s is not listed and only the server lacks it', async (capability, members) => {
    const { errors } = await runSuite(members, capability === 'watch' ? ['transactions'] : []);
    expect([...errors]).toEqual([expect.stringContaining(`support '${capability}'`)]);
  });

  it('pass with a runner that has neither `unsupported` nor `it.skip`', async () => {
    const bare = Object.assign({}, ...Object.values(WITHOUT));
    const { passed, failed } = await runSuite(bare, undefined, { canSkip: false });
    expect(failed).toEqual([]);
    expect(passed).toHaveLength(storageConformance(() => () => new MemoryStorage()).length);
  });

  it('are left out if they are listed and the runner has no `it.skip`', async () => {
    const { passed, failed } = await runSuite({}, ['transactions'], { canSkip: false });
    expect(failed).toEqual([]);
    expect(passed).toEqual((await runSuite({}, ['transactions'])).passed);
  });
});
