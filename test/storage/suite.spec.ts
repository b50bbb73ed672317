import { MemoryStorage } from '../../src/storage/memory/memory.storage.js';
import type { Lease, PitstopStorage } from '../../src/storage/storage.js';
import { storageConformance } from '../../src/testing/conformance/index.js';

type Fault = (sound: PitstopStorage) => Partial<PitstopStorage>;

/** The names of the cases that a memory storage fails once it has this fault. */
async function failures(fault: Fault): Promise<string[]> {
  const cases = storageConformance(() => {
    const sound = new MemoryStorage();
    // With no `watch`, a wake-up that the fault prevents is not waited for.
    const faulty = Object.assign(Object.create(sound), { watch: undefined }, fault(sound));
    return () => faulty;
  });
  const failed: string[] = [];
  for (const { name, run } of cases) await run().catch(() => failed.push(name));
  return failed;
}

/** Gives each lease the stored value of a field, so that the storage cannot tell them apart. */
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
    'swaps whatever it has seen',
    'the extension: of swaps that have seen the same, one is written',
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
    'looks for an id and inserts it in two steps',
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
