import { drain } from '../harness/drain.mjs';

export default {
  name: 'recurring',
  contenders: ['pitstop', 'agenda'],
  figures: {
    rate: 'hourly schedules due together (occurrences/s)',
    requests: 'hourly schedules due together (requests an occurrence)',
  },
  async run(trial) {
    const size = trial.size(100_000, 1000);
    return { size, ...(await drain(trial, { count: size, recurring: true })) };
  },
  targets: (figure) => [
    { name: 'schedules ÷ Agenda', value: figure('rate') / figure('rate', 'agenda'), atLeast: 15 },
  ],
};
