const RELEASES = ['pitstop', 'released'];
const STEP_BYTES = 800;
const RESULT_BYTES = 200;

/** Gives the megabytes by which a counter of the database grows while a task runs. */
async function megabytesOf(trial, child, counter, work) {
  const database = await trial.database();
  // A small run comes first, so that creating the tables and indexes is not counted.
  await child.call('steps', { ...work, ...work.warmUp, uri: database.uri });
  const before = await database[counter]();
  await child.call('steps', { ...work, uri: database.uri });
  return ((await database[counter]()) - before) / 1e6;
}

export const stepLog = {
  name: 'step-log',
  table: 'History and steps',
  contenders: RELEASES.map((name) => `${name}-postgres`),
  once: true,
  last: true,
  figures: {
    few: '100 steps of 800 bytes (MB of WAL)',
    many: '1,000 steps of 800 bytes (MB of WAL)',
  },

  async run(trial) {
    const child = trial.spawn('worker');
    const work = { task: 'runs', count: 1, bytes: STEP_BYTES, warmUp: { steps: 100 } };
    const logOf = (steps) => megabytesOf(trial, child, 'bytesLogged', { ...work, steps });
    return { size: 1_000, few: await logOf(100), many: await logOf(1_000) };
  },

  targets: (figure) => [
    {
      name: 'the WAL of 1,000 steps ÷ that of 100',
      value: figure('many', 'pitstop-postgres') / figure('few', 'pitstop-postgres'),
      atMost: 12,
    },
  ],
};

export const childReads = {
  name: 'child-reads',
  table: 'History and steps',
  contenders: RELEASES,
  once: true,
  last: true,
  figures: {
    few: '40 children with results (MB read)',
    many: '400 children with results (MB read)',
  },

  async run(trial) {
    const child = trial.spawn('worker');
    const work = { task: 'family', bytes: RESULT_BYTES, warmUp: { count: 2 } };
    const readOf = (count) => megabytesOf(trial, child, 'bytesRead', { ...work, count });
    return { size: 400, few: await readOf(40), many: await readOf(400) };
  },

  targets: (figure) => [
    {
      name: 'the bytes read for 400 children ÷ those for 40',
      value: figure('many') / figure('few'),
      atMost: 12,
    },
  ],
};
