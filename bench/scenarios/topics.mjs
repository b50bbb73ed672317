import { drain } from '../harness/drain.mjs';
import { TOPICS } from '../harness/million.mjs';

export default {
  name: 'topics',
  table: 'At scale',
  contenders: ['pitstop'],
  once: true,
  last: true,
  figures: {
    one: 'a million due on one topic (messages/s)',
    many: `a million due over ${TOPICS} topics (messages/s)`,
  },
  async run(trial) {
    const work = { count: trial.size(1_000_000), anyTopic: true };
    const one = await drain(trial, work);
    const many = await drain(trial, { ...work, topics: TOPICS });
    return { size: work.count, one: one.rate, many: many.rate };
  },
  targets: (figure) => [
    { name: `${TOPICS} topics ÷ one`, value: figure('many') / figure('one'), atLeast: 0.9 },
  ],
};
