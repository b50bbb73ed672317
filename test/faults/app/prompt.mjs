// A worker for take-over.mjs. It reports each start to the harness, and can be told to misbehave.
import { setTimeout as sleep } from 'node:timers/promises';
import { createApp } from './nest.mjs';

let takes = 20;
process.on('message', ({ fault, lasts }) => {
  if (fault === 'fill') takes = lasts;
  if (fault === 'block') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, lasts);
});

async function handle(_, { id }) {
  process.send({ id, startedAt: Date.now() });
  await sleep(takes);
}

const app = await createApp(JSON.parse(process.argv[2]), [{ topic: 'default', handle }]);
await app.init();
process.on('disconnect', () => process.exit(1));
process.send({});
