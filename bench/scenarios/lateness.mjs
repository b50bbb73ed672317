import { lateness, LATENESS_FIGURES } from '../harness/lateness.mjs';

const MONGO_PEERS = ['agenda', 'mongo-jobs'];
const PEERS = [...MONGO_PEERS, 'bullmq'];

export default {
  name: 'lateness',
  contenders: ['pitstop', ...PEERS],
  figures: LATENESS_FIGURES,
  worst: ['early'],
  run: (trial) => lateness(trial, { size: trial.size(200) }),

  targets(figure) {
    const target = (name, key, peers) => ({
      name,
      value: figure(key) / Math.min(...peers.map((peer) => figure(key, peer))),
      below: 1,
    });
    return [
      target('lateness at once, p50 ÷ the better MongoDB peer', 'atOnce50', MONGO_PEERS),
      target('lateness at once, p99 ÷ the better MongoDB peer', 'atOnce99', MONGO_PEERS),
      target('lateness seconds ahead, p99 ÷ the best peer', 'ahead99', PEERS),
      { name: 'messages delivered early', value: figure('early'), atMost: 0 },
    ];
  },
};
