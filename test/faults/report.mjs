const FIGURES = {
  messages: 'messages',
  series: 'of them recurring',
  keyed: 'of them with a key',
  limited: 'of them under limits',
  metered: 'of them under the rates of keys',
  overrides: 'calls of setLimits',
  flows: 'messages with steps, beside those',
  sagas: 'sagas, beside those',
  undoneSagas: 'of them undone',
  unknownEffects: 'of them dead with an unknown effect',
  orders: 'messages with three subscribers, beside those',
  exports: 'messages whose result is awaited, beside those',
  deadExports: 'of them dead',
  purges: 'purges',
  latePurges: 'of them followed by a write that a fault had delayed',
  replaces: 'stores of a known id',
  removes: 'removes',
  rejected: 'calls that rejected',
  deliveries: 'deliveries',
  duplicates: 'duplicates',
  fromStalls: 'of them traced to a stall of the machine',
  transactional: 'transactional messages',
  counter: 'their counter',
};

const VIOLATIONS = {
  lost: 'lost',
  early: 'early',
  afterRemove: 'claimed after a confirmed remove',
  afterReplace: 'claimed after a confirmed replace',
  neverStored: 'claimed but never stored',
  gaps: "gaps in a `missed: 'all'` series",
  twoHolders: 'two holders of a lease',
  untraced: 'duplicates traced to no fault',
  miscounted: 'transactional effects not exactly once',
  overlaps: 'overlaps in a key',
  swaps: 'swaps in a key',
  overLimit: 'starts over a limit',
  overRate: 'starts over the rate of a key or an override',
  changedOverrides: 'overrides that changed by themselves',
  unrecorded: 'acks with no row of history',
  brokenFlows: 'steps that went wrong',
  brokenSagas: 'sagas that went wrong',
  brokenOrders: 'copies that were lost, swapped or committed twice',
  brokenExports: 'wrong results, and deaths with no message',
  brokenPurges: 'purges that went wrong',
  stalled: 'stalls',
  idleMigrations: 'migrations that moved no chunk',
  left: 'never settled',
  crashes: 'crashes',
};

export const titleOf = ({ backend, name }) => `${backend} ${name}`;

/** A column for each run, and then the faults of each. */
export function toMarkdown(results) {
  const row = (label, valueOf) => [label, ...results.map(valueOf)];
  const summary = table([
    row('', ({ plan }) => titleOf(plan)),
    row('seconds', ({ took }) => Math.round(took / 1_000)),
    row('faults', ({ faults }) => faults.length),
    ...Object.entries(FIGURES).map(([key, label]) => row(label, ({ figures }) => figures[key])),
    ...Object.entries(VIOLATIONS).map(([key, label]) =>
      row(`**${label}**`, ({ violations }) => violations[key].length),
    ),
  ]);
  const faults = results.filter(({ plan }) => !plan.unfenced).flatMap(faultRows);
  const heading = [
    'run',
    'fault',
    'times',
    'lasted, ms',
    'next delivery, ms',
    'worst, ms',
    'duplicates',
    'it caused',
  ];
  if (faults.length === 0) return summary;
  return `${summary}\n\n${table([heading, ...faults])}\n\nTimes are medians, from the start of the fault.`;
}

/** The first few of each kind. */
export function listViolations(violations) {
  return Object.entries(violations).flatMap(([kind, sentences]) =>
    sentences.slice(0, 5).map((sentence) => `${VIOLATIONS[kind]}: ${sentence}`),
  );
}

function faultRows({ plan, faults }) {
  return [...new Set(plan.faults)].map((kind) => {
    const own = faults.filter((fault) => fault.kind === kind);
    const sorted = (key) => own.map((fault) => fault[key]).sort((a, b) => a - b);
    const median = (key) => sorted(key)[own.length >> 1];
    const duplicates = own.reduce((sum, fault) => sum + fault.duplicates, 0);
    const worst = sorted('nextDelivery').at(-1);
    return [
      titleOf(plan),
      kind,
      own.length,
      median('lasted'),
      median('nextDelivery'),
      worst,
      duplicates,
      tallyOf(own),
    ];
  });
}

function tallyOf(faults) {
  const sums = new Map();
  for (const [what, count] of faults.flatMap(({ tally }) => Object.entries(tally ?? {}))) {
    sums.set(what, (sums.get(what) ?? 0) + count);
  }
  return [...sums].map(([what, count]) => `${count} ${what}`).join(', ');
}

function table([heading, ...rows]) {
  const line = (cells) =>
    `| ${cells.map((cell) => cell?.toLocaleString('en') ?? 'none').join(' | ')} |`;
  return [heading, heading.map(() => '---'), ...rows].map(line).join('\n');
}
