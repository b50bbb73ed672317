import { lateness, LATENESS_FIGURES } from '../harness/lateness.mjs';

const PEERS = ['agenda', 'mongo-jobs', 'bullmq'];

export default {
  name: 'lateness',
  contenders: ['pitstop', 'floor', ...PEERS],
  figures: LATENESS_FIGURES,
  worst: ['early'],
  run: (trial) => lateness(trial, { size: trial.size(200) }),

  targets(figure, values) {
    const overBare = (name, key) => ({
      name,
      value: figure(key) / figure(key, 'floor'),
      atMost: 1.25,
    });
    const best = (run) => Math.min(...PEERS.map((peer) => values('ahead99', peer)[run]));
    return [
      overBare('lateness at once, p50 ÷ the bare driver', 'atOnce50'),
      overBare('lateness at once, p99 ÷ the bare driver', 'atOnce99'),
      {
        name: 'lateness seconds ahead, p99 ÷ the best peer, in the worst run',
        value: Math.max(...values('ahead99').map((late, run) => late / best(run))),
        below: 1,
      },
      { name: 'messages delivered early', value: figure('early'), atMost: 0 },
    ];
  },
};
