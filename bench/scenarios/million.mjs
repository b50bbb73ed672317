import { closeAndCheck, lastAck } from '../harness/deliveries.mjs';
import { drain, load } from '../harness/drain.mjs';
import { withFutureMillion } from '../harness/million.mjs';

export default {
  name: 'million',
  table: 'At scale',
  contenders: ['pitstop'],
  million: 'future',
  figures: {
    empty: 'drain, nothing else stored (messages/s)',
    full: 'drain, a million future messages stored (messages/s)',
    requests: 'drain, a million stored (requests a message)',
    keys: 'drain, a million stored (keys that claims examine, a message)',
  },
  run: (trial) =>
    withFutureMillion(trial, async (stored) => {
      const work = { count: trial.size(20_000), anyTopic: true };
      const empty = await drain(trial, work);
      const { rate, requests } = await drain(trial, work, stored);
      const keys = await keysExamined(trial, stored.database);
      return { size: work.count, empty: empty.rate, full: rate, requests, keys };
    }),
  targets: (figure) => [
    { name: 'a million stored ÷ none', value: figure('full') / figure('empty'), atLeast: 0.85 },
    { name: 'keys examined ÷ messages claimed', value: figure('keys'), atMost: 2 },
  ],
};

/** A drain of its own, since the profiler slows the server. */
async function keysExamined(trial, database) {
  const work = { count: trial.size(5000), anyTopic: true };
  const worker = trial.spawn('profiled');
  await load(worker, database, work);
  await worker.call('open', { ...work, uri: database.uri });
  const operations = await database.profile(async () => {
    await worker.call('start');
    await lastAck([worker], work.count);
  });
  await closeAndCheck([worker], work.count);

  // Not the look-ups by id, nor the hop from topic to topic for due times, which `idle` bounds.
  const scans = operations.filter(({ planSummary = '' }) =>
    /IXSCAN.*visibleAt|COLLSCAN/.test(planSummary),
  );
  if (scans.length === 0) throw new Error('The profiler saw no claim');
  const examined = scans.map(({ keysExamined = 0, docsExamined = 0 }) =>
    Math.max(keysExamined, docsExamined),
  );
  return examined.reduce((sum, keys) => sum + keys) / work.count;
}
