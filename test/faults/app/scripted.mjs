// An app for processes.spec.ts. It prints a line of JSON for each thing that happens.
import { once } from 'node:events';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { trueNow } from '../history.mjs';

const { skew = 0, close, ...connection } = JSON.parse(process.argv[2]);
const say = (type, fields) => console.log(JSON.stringify({ type, at: trueNow(), ...fields }));

// Before anything else is loaded, so that nothing has seen the true clock.
if (skew !== 0) (await import('./skew.mjs')).setSkew(skew);
const { createApp, library } = await import('./nest.mjs');

async function handle({ takes, waits, kills }, { id, dueAt, attempt, deliveryKey }) {
  say('start', { id, dueAt: dueAt.getTime(), attempt, deliveryKey });
  if (kills) process.kill(process.pid, 'SIGKILL');
  if (takes) await sleep(takes);
  if (waits && attempt === 1) await once(process.stdin, 'data');
}

const app = await createApp(connection, [{ topic: 'default', handle }]);
const events = app.get(library.PitstopEvents);
for (const type of ['acked', 'dead', 'leaseLost']) {
  events.on(type, ({ id, dueAt }) => say(type, { id, dueAt: dueAt.getTime() }));
}

const CLOSINGS = {
  async twice() {
    await app.init();
    const acked = new Promise((resolve) => events.on('acked', resolve));
    await app.get(library.PitstopService).store({ id: 'later' }, { in: '1h' });
    await app.get(library.PitstopService).store({ id: 'now' }, { in: 0 });
    await acked;
    await app.close();
    await app.close();
  },
  async 'twice at once'() {
    await app.init();
    await Promise.all([app.close(), app.close()]);
  },
  async 'during boot'() {
    const booting = app.init();
    await nextTurn();
    await Promise.all([app.close(), booting]);
  },
};

if (close) {
  await CLOSINGS[close]();
  say('closed');
} else {
  await app.enableShutdownHooks().init();
  process.once('SIGTERM', () => say('terminating'));
  // The test is gone.
  process.stdin.on('end', () => process.exit(1)).resume();
  say('ready', { clock: Date.now() });
}
