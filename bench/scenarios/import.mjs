import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { MongoClient } from 'mongodb';
import { built } from '../harness/build.mjs';
import { timeStores } from '../harness/storing.mjs';
import { messageOf, now, TOPIC } from '../settings.mjs';

const STEP = 10_000;
const PRINT_PEAK = `data:text/javascript,process.on('exit',()=>console.error(process.resourceUsage().maxRSS))`;

export default {
  name: 'import',
  table: 'Importing from Agenda',
  contenders: ['pitstop'],
  once: true,
  last: true,
  figures: {
    rate: 'a million jobs (jobs/s)',
    storeMany: 'storeMany of 100,000 known ids (messages/s)',
    tenth: 'peak memory, 100,000 jobs (MiB)',
    whole: 'peak memory, a million jobs (MiB)',
  },
  async run(trial) {
    const count = trial.size(100_000);
    const work = { count, knownIds: true };
    const [{ value }] = await timeStores(trial, trial.spawn('producer'), 'storeMany', work);
    const tenth = await timeImport(trial, count);
    const whole = await timeImport(trial, 10 * count);
    return {
      size: 10 * count,
      rate: whole.rate,
      storeMany: value,
      tenth: tenth.peak,
      whole: whole.peak,
    };
  },
  targets: (figure) => [
    { name: 'import ÷ storeMany', value: figure('rate') / figure('storeMany'), atLeast: 0.5 },
    {
      name: "an import's memory, a million ÷ 100,000",
      value: figure('whole') / figure('tenth'),
      atMost: 1.1,
    },
  ],
};

/** The `pitstop` command, from its start to its exit. */
async function timeImport(trial, count) {
  const [from, to] = [await trial.database(), await trial.database()];
  const client = await MongoClient.connect(from.uri);
  const nextRunAt = new Date(Date.now() + 86_400_000);
  for (let first = 0; first < count; first += STEP) {
    const job = (_, n) => ({
      name: TOPIC,
      type: 'normal',
      priority: 0,
      data: messageOf(first + n),
      nextRunAt,
    });
    await client
      .db()
      .collection('agendaJobs')
      .insertMany(Array.from({ length: Math.min(STEP, count - first) }, job));
  }
  await client.close();

  const command = [fileURLToPath(built('import/command/main.js')), 'import', 'agenda', '--json'];
  const args = ['--import', PRINT_PEAK, ...command, '--from', from.uri, '--to', to.uri];
  const startedAt = now();
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
  const rate = (count * 1000) / (now() - startedAt);
  if (JSON.parse(stdout).imported !== count) throw new Error(`The import gave ${stdout}`);
  return { rate, peak: Number(stderr.trim().split('\n').at(-1)) / 1024 };
}
