import { FLEET, trickle as run } from '../harness/trickle.mjs';

const OWN = ['pitstop', 'released', 'pitstop-postgres', 'released-postgres'];
const MONGO_PEERS = ['agenda', 'mongo-jobs'];
const FIGURES = {
  requests: 'requests a message',
  serverCpu: 'server CPU, ms a message',
  late50: 'lateness, p50, ms',
  late99: 'lateness, p99, ms',
};
const FLEETS = [1, FLEET];

/** A scenario that runs the trickle with one worker, and then with a fleet. */
function scenario({ name, label, contenders, work, targets }) {
  const figures = FLEETS.flatMap((processes) =>
    Object.entries(FIGURES).map(([figure, unit]) => [
      `${figure}Of${processes}`,
      `${label}, ${processes === 1 ? '1 worker' : `${processes} workers`} (${unit})`,
    ]),
  );
  return {
    name,
    table: 'A trickle',
    contenders,
    figures: Object.fromEntries(figures),
    async run(trial) {
      const result = { size: trial.size(400) };
      for (const processes of FLEETS) {
        const found = await run(trial, { ...work, size: result.size, processes });
        for (const figure in FIGURES) result[`${figure}Of${processes}`] = found[figure];
      }
      return result;
    },
    targets(figure) {
      const growth = (what, name, atMost) =>
        ['pitstop', 'pitstop-postgres'].map((contender) => ({
          name: `${label}, ${what}, ${FLEET} workers ÷ 1, ${contender}`,
          value: figure(`${name}Of${FLEET}`, contender) / figure(`${name}Of1`, contender),
          atMost,
        }));
      return targets(figure, growth);
    },
  };
}

export const trickle = scenario({
  name: 'trickle',
  label: 'due at once',
  contenders: [...OWN, ...MONGO_PEERS, 'bullmq', 'pitstop-three', 'pitstop-distant'],
  targets: (figure, growth) => [
    ...growth('server CPU', 'serverCpu', 1.5),
    ...growth('lateness', 'late50', 1.3),
    {
      name: `trickle, server CPU with ${FLEET} workers ÷ the best MongoDB peer`,
      value:
        figure(`serverCpuOf${FLEET}`) /
        Math.min(...MONGO_PEERS.map((peer) => figure(`serverCpuOf${FLEET}`, peer))),
      atMost: 0.3,
    },
    { name: 'trickle, requests with 1 worker', value: figure('requestsOf1'), atMost: 4.5 },
    {
      name: `trickle, requests with ${FLEET} workers`,
      value: figure(`requestsOf${FLEET}`),
      atMost: 7,
    },
  ],
});

export const trickleAhead = scenario({
  name: 'trickle-ahead',
  label: 'due seconds ahead',
  contenders: OWN,
  work: { ahead: 2000 },
  targets: (_, growth) => growth('server CPU', 'serverCpu', 1.5),
});

export const trickleKeyed = scenario({
  name: 'trickle-keyed',
  label: 'with a key',
  contenders: OWN,
  work: { keys: 100 },
  targets: (_, growth) => growth('lateness', 'late50', 1.3),
});
