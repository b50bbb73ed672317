import { check } from './check/index.mjs';

// Small made-up histories of one message. A lease is named after its holder, and lasts 100 ms.
const id = 'm';
const write = (type, at, more) => ({ type, id, began: at - 1, at, confirmed: true, ...more });
const store = (at, more = {}) =>
  write('store', at, { revision: 0, topic: 'quick', dueAt: 10, ...more });
const remove = (at, more = {}) => write('remove', at, more);
const by = (token, type, at, more = {}) => ({ type, id, by: token, token, at, ...more });
const grant = (at) => ({ began: at - 1, leaseEnd: at + 100 });
const claim = (who, at, more = {}) => by(who, 'claim', at, { revision: 0, ...grant(at), ...more });
const renew = (who, at) => by(who, 'renew', at, grant(at));
const settle = (who, at, held = true) => [
  by(who, 'settling', at),
  by(who, 'settled', at + 1, { held }),
];
const fault = (kind, began, at, victim?) => ({ type: 'fault', kind, began, at, victim });
const counter = (count) => ({ type: 'counter', id, count, at: 9_999 });
const row = (at, { revision = 0, dueAt = 10 } = {}) => ({ type: 'row', id, at, revision, dueAt });
const migration = (began, moved) => ({
  ...fault('migrate', began, began + 50),
  tally: { 'chunks moved': moved },
});
const rejected = { confirmed: false };

const started = (who, at, { revision = 0, dueAt = 10 } = {}) => [
  claim(who, at, { revision }),
  by(who, 'start', at, { revision, dueAt }),
];
const finished = (who, at, more?) => [
  ...started(who, at, more),
  by(who, 'finish', at, { ok: true }),
  row(at, more),
];
const acked = (who, at, more?) => [...finished(who, at, more), ...settle(who, at + 1)];

const checked = (...events) => check(events.flat(2).sort((a, b) => a.at - b.at));
const kindsIn = (events) =>
  Object.entries(checked(...events).violations).flatMap(([kind, found]) => found.map(() => kind));

const series = store(5, { every: 1_000, end: 3_010 });
const occurrence = (n) => acked(`w${n}`, 20 + n * 1_000, { dueAt: 10 + n * 1_000 });
const counted = (more = {}) => store(5, { topic: 'counted', ...more });
/** The lease of `a` runs out at 120. */
const twice = [store(5), ...started('a', 20), ...acked('b', 200)];

describe('the checker', () => {
  it.each([
    ['lost', 'a message that never came', [store(5)]],
    [
      'unrecorded',
      'an ack with no row',
      [store(5), acked('a', 20).filter(({ type }) => type !== 'row')],
    ],
    ['brokenSagas', 'a saga that never ended', [{ type: 'saga', id, at: 1 }]],
    [
      'brokenSagas',
      'a saga that took both branches',
      ['ship', 'voucher'].map((name) => ({ type: 'effect', id, name, at: 1 })),
    ],
    [
      'brokenSagas',
      'a cancelled saga with a step that is not undone',
      [
        { type: 'effect', id, name: 'charge', at: 1 },
        { type: 'saga', id, isCancelled: true, at: 2 },
      ],
    ],
    [
      'brokenSagas',
      'undos in the order of their steps',
      ['effect', 'undone'].flatMap((type) =>
        ['charge', 'close'].map((name) => ({ type, id, name, at: 1 })),
      ),
    ],
    [
      'brokenSagas',
      'a step after an undo',
      [
        { type: 'undone', id, name: 'charge', at: 1 },
        { type: 'effect', id, name: 'charge', calledAt: 2, at: 2 },
      ],
    ],
    ['brokenFlows', 'a flow that never ended', [{ type: 'flow', id, at: 1 }]],
    [
      'brokenFlows',
      'a flow that missed its notice',
      [{ type: 'flowed', id, at: 1, result: ['first', null, 0, 200, 'last'] }],
    ],
    [
      'brokenFlows',
      'a recorded step that ran again',
      [
        { type: 'recorded', id, name: 's', at: 1 },
        { type: 'step', id, name: 's', calledAt: 2, at: 3 },
      ],
    ],
    ['lost', 'a run that never finished', [store(5), started('a', 20)]],
    [
      'lost',
      'a new version erased by the old',
      [store(5), acked('a', 20), store(21, { revision: 1 })],
    ],
    [
      'lost',
      'neither side of a rejected replace',
      [store(5), store(8, { revision: 1, ...rejected })],
    ],
    ['early', 'a start before the time asked for', [store(5, { dueAt: 21 }), acked('a', 20)]],
    [
      'early',
      'an occurrence before its time',
      [series, occurrence(0), occurrence(1), acked('a', 2_009, { dueAt: 2_010 })],
    ],
    ['afterRemove', 'a claim after a remove', [store(5), remove(15), acked('a', 20)]],
    [
      'afterReplace',
      'a claim of a replaced version',
      [store(5), store(15, { revision: 1 }), acked('a', 20), acked('b', 30, { revision: 1 })],
    ],
    ['neverStored', 'a message from nowhere', [acked('a', 20)]],
    ['gaps', 'a hole in a series', [series, occurrence(0), occurrence(2)]],
    ['gaps', 'a series that stops short', [series, occurrence(0), occurrence(1)]],
    ['gaps', 'a hole before a remove', [series, occurrence(1), remove(1_500)]],
    ['gaps', 'an occurrence past the end', [series, ...[0, 1, 2, 3].map(occurrence)]],
    ['twoHolders', 'a claim under a lease', [store(5), claim('a', 20), acked('b', 119)]],
    [
      'twoHolders',
      'a claim under a renewed lease',
      [store(5), claim('a', 20), renew('a', 90), acked('b', 150)],
    ],
    [
      'twoHolders',
      'a renewal after another claim',
      [store(5), claim('a', 20), finished('b', 130), renew('a', 140)],
    ],
    [
      'twoHolders',
      'an ack after another claim',
      [store(5), finished('a', 20), claim('b', 130), settle('a', 140)],
    ],
    ['untraced', 'a duplicate with no fault', twice],
    [
      'untraced',
      'two runs of one claim',
      [...twice, fault('kill', 50, 51, 'a'), finished('b', 200).slice(1)],
    ],
    [
      'untraced',
      'a duplicate after an ack',
      [...twice, settle('a', 150), fault('outage', 50, 140)],
    ],
    [
      'untraced',
      'a duplicate of a lease given up in time',
      [...twice, settle('a', 60, false), fault('outage', 30, 40)],
    ],
    [
      'untraced',
      'a duplicate while another worker was killed',
      [...twice, fault('kill', 50, 51, 'c')],
    ],
    ['untraced', 'a duplicate on SIGTERM', [...twice, fault('terminate', 50, 60, 'a')]],
    ['untraced', 'a fault that was over before the claim', [...twice, fault('outage', 6, 18)]],
    ['untraced', 'a fault that began after the lease', [...twice, fault('outage', 121, 150)]],
    [
      'untraced',
      'a fault that the lease outlived',
      [...twice, fault('step-down', 30, 40), renew('a', 60)],
    ],
    ['untraced', 'a duplicate on a wrong clock', [...twice, fault('skew', 50, 60, 'a')]],
    ['stalled', 'a minute with no delivery', [store(5), acked('a', 60_011)]],
    [
      'stalled',
      'a minute in which only a worker was struck',
      [store(5), fault('freeze', 20, 60_000, 'b'), acked('a', 61_000)],
    ],
    [
      'stalled',
      'a minute in which only another topic came',
      [
        store(5),
        [store(6, { topic: 'slow' }), ...acked('b', 30_000)].map((event) => ({
          ...event,
          id: 'n',
        })),
        acked('a', 61_000),
      ],
    ],
    ['miscounted', 'an effect twice', [counted(), finished('a', 20), counter(2)]],
    ['miscounted', 'an ack with no effect', [counted(), finished('a', 20)]],
    ['idleMigrations', 'a migration that moved no chunk', [migration(10, 0)]],
    [
      'idleMigrations',
      'a migration that moved no chunk, after one that did',
      [migration(10, 3), migration(100, 0)],
    ],
    ['left', 'a message that stays', [{ type: 'left', id, state: 'dead', at: 1 }]],
    ['crashes', 'a process that ends unasked', [{ type: 'crash', victim: 'a', cause: 1, at: 1 }]],
  ])('reports %s for %s', (kind, _, events) => {
    expect(kindsIn(events)).toEqual([kind]);
  });

  it.each([
    ['a delivery', [store(5), acked('a', 20)]],
    [
      'a quiet minute with nothing due',
      [store(5, { dueAt: 70_000 }), acked('a', 70_000, { dueAt: 70_000 })],
    ],
    [
      'a minute of which the database was away for some',
      [store(5), fault('outage', 20, 5_000), acked('a', 61_000)],
    ],
    ['a migration that moved a chunk', [migration(10, 1)]],
    ['a whole series', [series, ...[0, 1, 2].map(occurrence)]],
    ['a series that was removed', [series, occurrence(0), remove(500)]],
    [
      'a retry',
      [
        store(5),
        started('a', 20),
        by('a', 'finish', 21, { ok: false }),
        settle('a', 22),
        acked('b', 40),
      ],
    ],
    ['a claim that was given back', [store(5), claim('a', 20), settle('a', 22), acked('b', 40)]],
    [
      'a late ack that was refused',
      [store(5), finished('a', 20), claim('b', 130), settle('a', 140, false)],
    ],
    ['a claim that raced a remove', [store(5), remove(19), acked('a', 20)]],
    [
      'an id stored again while its removed run goes on',
      [
        store(5),
        started('a', 20),
        remove(25),
        store(30, { revision: 2 }),
        acked('b', 40, { revision: 2 }),
      ],
    ],
    ['a rejected store that was not applied', [store(5, rejected)]],
    ['a rejected store that was applied', [store(5, rejected), acked('a', 20)]],
    [
      'a rejected replace that was not applied',
      [store(5), store(8, { revision: 1, ...rejected }), acked('a', 20)],
    ],
    ['a rejected remove that was applied', [store(5), remove(8, rejected)]],
    ['a rejected remove that was not applied', [store(5), remove(8, rejected), acked('a', 20)]],
    [
      'a transaction that ran again',
      [counted(), finished('a', 20), finished('b', 200), counter(1)],
    ],
    ['a rejected transactional store', [counted(rejected)]],
  ])('accepts %s', (_, events) => {
    expect(kindsIn(events)).toEqual([]);
  });

  it.each([fault('kill', 50, 51, 'a'), fault('freeze', 50, 210, 'a'), fault('outage', 110, 190)])(
    'traces a duplicate to the $kind that cost its lease, and to no other fault',
    (cause) => {
      const { faults, figures, violations } = checked(twice, fault('kill', 40, 41, 'c'), cause);
      expect(violations.untraced).toEqual([]);
      expect(figures).toMatchObject({ duplicates: 1, fromStalls: 0 });
      expect(faults.map(({ duplicates }) => duplicates)).toEqual([0, 1]);
    },
  );

  it('counts apart a duplicate that only a stall of the machine explains', () => {
    const stall = fault('stall', 30, 150, 'a');
    expect(checked(twice, stall)).toMatchObject({ faults: [], figures: { fromStalls: 1 } });
    expect(checked(twice, stall, fault('outage', 30, 150)).figures.fromStalls).toBe(0);
  });

  it('times a fault until the first delivery that was claimed after it', () => {
    const claimedBefore = [claim('a', 20), by('a', 'start', 60, { revision: 0, dueAt: 10 })];
    const { faults } = checked(store(5), claimedBefore, fault('outage', 50, 180), acked('b', 200));
    expect(faults).toEqual([{ kind: 'outage', lasted: 130, nextDelivery: 150, duplicates: 1 }]);
  });
});

describe('the checker, for keys and limits', () => {
  /** A message of its own, stored at `storedAt`, which runs in each of these spans. */
  const message = (own, storedAt, more, ...spans) =>
    [
      store(storedAt, more),
      row(9_999),
      ...spans.flatMap(([from, to, start]) => [
        claim(`w${from}`, from),
        by(`w${from}`, 'start', from, { revision: 0, dueAt: 10, ...start }),
        by(`w${from}`, 'finish', to, { ok: to === spans.at(-1)[1] }),
        ...settle(`w${from}`, to),
      ]),
    ].map((event) => ({ ...event, id: own }));
  const keyed = (own, storedAt, ...spans) => message(own, storedAt, { key: 1 }, ...spans);
  const limited = (count, gap, length, until = Infinity) =>
    Array.from({ length: count }, (_, n) =>
      message(`m${n}`, 5, {}, [20 + n * gap, 20 + n * gap + length, { until }]),
    );
  /** So many starts of the topic whose keys have a rate of 3 a second, 10 ms apart. */
  const metered = (count, from, keyOf = (_) => 'k') =>
    Array.from({ length: count }, (_, n) =>
      message(`m${n}`, 5, { topic: 'metered', key: keyOf(n), call: n }, [
        from + n * 10,
        from + n * 10 + 5,
      ]),
    );
  const limits = (key, max, at) => [{ type: 'limits', key, max, began: at - 1, at }];
  const read = (key, max, at) => [{ type: 'limitsRead', key, max, at }];

  it.each([
    [[], 'a key in order', [keyed('a', 2, [20, 30], [40, 50]), keyed('b', 5, [60, 70])]],
    [['overlaps'], 'two of a key at once', [keyed('a', 2, [20, 40]), keyed('b', 5, [30, 50])]],
    [[], 'an overlap with a lost lease', [keyed('a', 2, [20, 400]), keyed('b', 5, [130, 150])]],
    [['swaps'], 'a key out of order', [keyed('a', 2, [40, 50]), keyed('b', 5, [20, 30])]],
    [
      ['swaps'],
      'a retry after its successor',
      [keyed('a', 2, [20, 25], [50, 55]), keyed('b', 5, [30, 40])],
    ],
    [['lost'], 'a key that is stuck', [keyed('a', 2, [20, 30]), keyed('b', 5)]],
    [[], 'limits that are kept', limited(30, 70, 90)],
    [['overLimit'], 'one too many at once', limited(5, 10, 90)],
    [[], 'one more once a permit has run out', limited(5, 10, 90, 55)],
    [['overLimit'], 'one start too many', limited(16, 50, 10)],
    [['overRate'], 'one start of a key too many', metered(4, 20)],
    [[], 'the starts of a raised rate', [limits('k', 5, 10), ...metered(5, 20)]],
    [[], 'a rate that was only just lowered', [limits('k', 2, 10), ...metered(3, 20)]],
    [['overRate'], 'a lowered rate that is ignored', [limits('k', 2, 10), ...metered(3, 7_000)]],
    [
      ['overRate'],
      "a topic's override that is ignored",
      [limits(undefined, 2, 10), ...metered(3, 7_000, String)],
    ],
    [[], 'an override that stays', [read('k', null, 5), limits('k', 2, 10), read('k', 2, 20)]],
    [['changedOverrides'], 'an override that is gone', [limits('k', 2, 10), read('k', null, 20)]],
  ])('finds %j in %s', (kinds, _, events) => expect(kindsIn(events)).toEqual(kinds));

  it('traces a second run to a store that a fault kept open, and to no other', () => {
    const resent = [store(300, { began: 5 }), acked('a', 20), acked('b', 200)];
    expect([kindsIn(resent), kindsIn([...resent, fault('lag', 10, 100)])]).toEqual([
      ['untraced'],
      [],
    ]);
  });
});

describe('the checker of subscribers, results and purges', () => {
  const order = (name, at, receivedAt, commits = 1) => [
    { type: 'order', id: name, key: 'k', at },
    { type: 'counter', id: name, count: commits, at: 9_999 },
    ...['mail', 'ledger', 'audit'].flatMap((subscriber, n) =>
      receivedAt[n] ? { type: 'received', id: name, subscriber, at: receivedAt[n] } : [],
    ),
  ];
  const first = order('a', 1, [5, 5, 5]);
  const exported = (more) => ({ type: 'export', id, at: 1, dies: false, ...more });
  const dead = exported({ dies: true, outcome: 'dead' });
  const tenant = (isPurged) => ({ type: 'tenant', id, isPurged, began: 10, at: 20 });
  const secret = { type: 'secret', id, at: 9_999 };

  it.each([
    [[], 'orders that all subscribers get', [first, order('b', 2, [6, 6, 6])]],
    [['brokenOrders'], 'a copy that never came', [order('a', 1, [5, 5])]],
    [['brokenOrders'], 'a copy that came early', [first, order('b', 2, [6, 4, 6])]],
    [['brokenOrders'], 'a second commit', [order('a', 1, [5, 5, 5], 2)]],
    [[], 'a true result', [exported({ outcome: 'acked', result: id })]],
    [['brokenExports'], 'a wrong result', [exported({ outcome: 'acked', result: 'other' })]],
    [['brokenExports'], 'a result that never came', [exported({})]],
    [[], 'a death that is told', [dead, { type: 'toldOfDeath', id, at: 2 }]],
    [['brokenExports'], 'a death that is not told', [dead]],
    [[], 'a purge that leaves nothing', [tenant(true)]],
    [['brokenPurges'], 'a purge that leaves data', [tenant(true), secret]],
    [[], 'a write that a freeze has delayed', [tenant(true), secret, fault('freeze', 5, 15, 'a')]],
    [['brokenPurges'], 'another tenant that has lost its data', [tenant(false)]],
  ])('finds %j in %s', (kinds, _, events) => expect(kindsIn(events)).toEqual(kinds));
});
