import { load } from '../harness/drain.mjs';
import { timeStores } from '../harness/storing.mjs';

export default {
  name: 'guest',
  table: 'In trouble',
  contenders: ['pitstop', 'released', 'pitstop-postgres', 'released-postgres'],
  once: true,
  figures: {
    burst: '100,000 calls of store at once (messages/s)',
    removes: '5,000 calls of remove at once (messages/s)',
    stats: 'stats() over 3,000 topics (ms)',
    requests: 'stats() over 3,000 topics (requests)',
    listen: 'listen() on 5,000 topics blocks for (ms)',
  },
  async run(trial) {
    const size = trial.size(100_000);
    const child = trial.spawn('app');
    const [{ value: burst }] = await timeStores(trial, child, 'storeEach', {
      count: size,
      callers: size,
    });

    const database = await trial.database();
    await load(child, database, { count: 5_000, topics: 3_000, knownIds: true });
    await child.call('open', { uri: database.uri, producer: true });
    const before = await database.requests();
    const stats = await child.call('timeCount');
    const requests = (await database.requests()) - before;
    const listen = await child.call('timeListen', { topics: 5_000 });
    const removes = await child.call('removeEach', { count: 5_000 });
    await child.call('close');
    return { size, burst, removes, stats, requests, listen };
  },
  targets: (figure) => [
    { name: 'stats() over 3,000 topics (requests)', value: figure('requests'), below: 100 },
  ],
};
