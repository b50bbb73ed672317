import type { Limits } from '../../../src/core/limits.js';
import {
  endOf,
  type Grant,
  lastsUntil,
  type Ledger,
  ledgerIdOf,
  readLedger,
  type Starts,
  usageOf,
  withStarts,
} from '../../../src/features/limits/ledger.js';
import type { MessageRecord } from '../../../src/storage/record.js';

// With this period, a bucket is exactly one second, and a start counts for 64,020 ms.
const LIMITS: Limits = { concurrency: 5, rate: { max: 100, per: 64_000 } };
const NOW = 100_000;

const ledger = (fields: Partial<Ledger> = {}): Ledger => ({
  limits: LIMITS,
  holders: [],
  starts: [],
  ...fields,
});
const grant = (fields: Partial<Grant> = {}): Grant => ({
  id: 'process',
  slots: 2,
  starts: 3,
  until: 160_000,
  ...fields,
});
const starts = (at: number, count = 1): Starts => ({ at, count });

describe('ledgerIdOf', () => {
  it('returns the reserved id under which all processes find the ledger', () => {
    expect(ledgerIdOf('sms')).toBe('pitstop:limit:sms');
  });
});

describe('endOf', () => {
  it.each([
    { name: 'a start counts for its period and 20 ms more', at: 5_000, per: 1_000, end: 6_020 },
    { name: 'the margin does not grow with the period', at: 0, per: 86_400_000, end: 86_400_020 },
  ])('$name', ({ at, per, end }) => {
    expect(endOf(at, per)).toBe(end);
  });
});

describe('readLedger', () => {
  it.each<{ name: string; stored?: object; own?: Limits; expected: Ledger }>([
    {
      name: 'a missing record is an empty ledger with no limits',
      expected: ledger({ limits: {} }),
    },
    { name: 'a missing record gets the limits of the caller', own: LIMITS, expected: ledger() },
    {
      name: 'current grants and starts are kept',
      stored: ledger({ holders: [grant({ until: NOW + 1 })], starts: [starts(90_000, 4)] }),
      expected: ledger({ holders: [grant({ until: NOW + 1 })], starts: [starts(90_000, 4)] }),
    },
    {
      name: 'the limits of the caller replace the stored ones, and decide which starts count',
      stored: ledger({ starts: [starts(90_000), starts(99_500)] }),
      own: { rate: { max: 1, per: 1_000 } },
      expected: ledger({ limits: { rate: { max: 1, per: 1_000 } }, starts: [starts(99_500)] }),
    },
    {
      name: 'a grant that expires now frees its slots, and its starts count as made now',
      stored: ledger({ holders: [grant({ until: NOW })] }),
      expected: ledger({ starts: [starts(NOW, 3)] }),
    },
    {
      name: 'the starts of an expired grant are sorted in among the reported ones',
      stored: ledger({ holders: [grant({ until: 80_000 })], starts: [starts(90_000)] }),
      expected: ledger({ starts: [starts(80_000, 3), starts(90_000)] }),
    },
    {
      name: 'an expired grant with no starts leaves nothing',
      stored: ledger({ holders: [grant({ until: 80_000, starts: 0 })] }),
      expected: ledger(),
    },
    {
      name: 'a grant that expired more than a period ago leaves nothing',
      stored: ledger({ holders: [grant({ until: 30_000 })] }),
      expected: ledger(),
    },
    {
      name: 'malformed entries are ignored, and the others are kept',
      stored: {
        limits: LIMITS,
        holders: [null, { ...grant(), slots: '2' }, { id: 'incomplete' }, grant()],
        starts: [7, starts(NaN), { at: 90_000 }, starts(95_000)],
      },
      expected: ledger({ holders: [grant()], starts: [starts(95_000)] }),
    },
    {
      name: 'lists that are not arrays are read as empty',
      stored: { limits: LIMITS, holders: 'none', starts: {} },
      expected: ledger(),
    },
  ])('$name', ({ stored, own, expected }) => {
    const record = stored ? ({ payload: stored } as MessageRecord) : null;
    expect(readLedger(record, NOW, own)).toEqual(expected);
  });
});

describe('withStarts', () => {
  it.each<{ name: string; before: Partial<Ledger>; added: Starts[]; expected: Starts[] }>([
    {
      name: 'sorts the starts by time',
      before: { starts: [starts(80_000)] },
      added: [starts(90_000), starts(70_000)],
      expected: [starts(70_000), starts(80_000), starts(90_000)],
    },
    {
      name: 'merges the starts of one bucket under the latest of their times',
      before: { starts: [starts(90_500, 2)] },
      added: [starts(90_999, 3), starts(90_000, 4)],
      expected: [starts(90_999, 9)],
    },
    {
      name: 'keeps the starts of neighbouring buckets apart',
      before: { starts: [starts(90_999)] },
      added: [starts(91_000)],
      expected: [starts(90_999), starts(91_000)],
    },
    {
      name: 'drops a start at the moment at which it stops counting, and keeps the next',
      before: { starts: [starts(35_980, 2)] },
      added: [starts(35_981, 3)],
      expected: [starts(35_981, 3)],
    },
    {
      name: 'keeps no starts if the topic has no rate',
      before: { limits: { concurrency: 5 }, starts: [starts(90_000)] },
      added: [starts(NOW)],
      expected: [],
    },
  ])('$name', ({ before, added, expected }) => {
    const given = ledger({ holders: [grant()], ...before });
    const unchanged = JSON.stringify([given, added]);
    expect(withStarts(given, added, NOW)).toEqual({ ...given, starts: expected });
    expect(JSON.stringify([given, added])).toBe(unchanged);
  });

  it('keeps a start for every 10 ms of a period in 64 entries, and loses none', () => {
    const added = Array.from({ length: 6_400 }, (_, index) => starts(36_000 + 10 * index));
    const expected = Array.from({ length: 64 }, (_, index) => starts(36_990 + 1_000 * index, 100));
    expect(withStarts(ledger(), added, NOW).starts).toEqual(expected);
  });
});

describe('usageOf', () => {
  it.each([
    { name: 'an empty ledger uses nothing', given: ledger(), used: { slots: 0, starts: 0 } },
    {
      name: 'the grants of all processes count as used',
      given: ledger({ holders: [grant(), grant({ id: 'other', slots: 1, starts: 10 })] }),
      used: { slots: 3, starts: 13 },
    },
    {
      name: 'reported starts count in addition to granted ones, and use no slot',
      given: ledger({ holders: [grant()], starts: [starts(80_000, 4), starts(90_000, 5)] }),
      used: { slots: 2, starts: 12 },
    },
  ])('$name', ({ given, used }) => {
    expect(usageOf(given)).toEqual(used);
  });
});

describe('lastsUntil', () => {
  it.each([
    { name: 'an empty ledger has no effect at any time', given: ledger(), until: 0 },
    {
      name: 'a ledger lasts until its latest grant expires',
      given: ledger({ holders: [grant({ until: 170_000 }), grant({ until: 120_000 })] }),
      until: 170_000,
    },
    {
      name: 'a ledger lasts until its latest start stops counting, if that is after its grants',
      given: ledger({ holders: [grant()], starts: [starts(80_000), starts(99_000)] }),
      until: 163_020,
    },
    {
      name: 'a ledger lasts until its grant expires, if that is after its starts',
      given: ledger({ holders: [grant()], starts: [starts(80_000)] }),
      until: 160_000,
    },
  ])('$name', ({ given, until }) => {
    expect(lastsUntil(given)).toBe(until);
  });
});
