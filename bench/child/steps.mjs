// The measurements of steps. Each boots an app of its own.
import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { messageOf, now } from '../settings.mjs';

const { OnDeferredMessage, PitstopEvents, PitstopService } = await import(built('index.js'));

/** The app that stays up between calls. */
let kept;

/** `flow` handles the topic of that name, with steps, and `plain` the default one. */
async function boot({ uri, server, concurrency }, flow, plain = () => {}) {
  const providers = [
    ['flow', { steps: true }, flow],
    ['default', {}, plain],
  ].map(([topic, options, handle]) => {
    class Handler {
      handle(message, context) {
        return handle(message, context);
      }
    }
    OnDeferredMessage(topic, options)(
      Handler.prototype,
      'handle',
      Object.getOwnPropertyDescriptor(Handler.prototype, 'handle'),
    );
    return { provide: topic, useClass: Handler };
  });
  const root = appModule({ imports: [pitstopModule({ server, uri, concurrency })], providers });
  const app = await NestFactory.createApplicationContext(root, NEST_OPTIONS);
  const [pitstop, events] = [app.get(PitstopService), app.get(PitstopEvents)];
  return {
    app,
    pitstop,
    storeMany: (count, options) => pitstop.storeMany(entries(count, options)),
    /** Gives the milliseconds until `cause` has led to so many of an event. */
    async time(event, count, cause) {
      const startedAt = now();
      const seen = new Promise((resolve, reject) => {
        events.on(event, () => --count === 0 && resolve());
        events.on('nacked', ({ error }) => reject(error));
      });
      await Promise.all([seen, cause()]);
      return now() - startedAt;
    },
  };
}

const entries = (count, options) =>
  Array.from({ length: count }, (_, n) => ({ message: messageOf(n), ...options }));

/**
 * Gives the milliseconds that all took, and when each step ran. With `bytes`, each step returns so
 * many random bytes, which the database cannot compress.
 */
export async function runs({ count, steps, bytes, ...place }) {
  const ranAt = [];
  const work = () => {
    ranAt.push(now());
    return bytes && randomBytes(bytes);
  };
  const { app, pitstop, storeMany, time } = await boot(place, async (_, { step }) => {
    for (let n = 0; n < steps; n++) await step(`step-${n}`, work);
  });
  await storeMany(count, { topic: 'flow' });
  const took = await time('acked', count, () => pitstop.start());
  await app.close();
  if (ranAt.length !== count * steps) throw new Error(`${ranAt.length} steps ran`);
  return { took, ranAt };
}

/** Both from the store to the last ack. */
export async function fanOut({ count, ...place }) {
  let calls = 0;
  const { app, pitstop, storeMany, time } = await boot(place, (_, { children }) => {
    calls++;
    return children('all', entries(count));
  });
  await pitstop.start();
  const plain = await time('acked', count, () => storeMany(count));
  const children = await time('acked', count + 1, () => storeMany(1, { topic: 'flow' }));
  await app.close();
  if (calls > 2) throw new Error(`The parent was woken ${calls - 1} times`);
  return { plain, children };
}

/**
 * Runs one parent whose children each return `bytes` bytes. They take different times, as real
 * children do, so that few of them share a claim or a report.
 */
export async function family({ count, bytes, ...place }) {
  const { app, pitstop, storeMany, time } = await boot(
    { ...place, concurrency: 10 },
    async (_, { children }) => {
      await children('all', entries(count));
    },
    () => delay(150 + Math.random() * 100).then(() => randomBytes(bytes)),
  );
  await storeMany(1, { topic: 'flow' });
  await time('acked', count + 1, () => pitstop.start());
  await app.close();
}

/** Stores messages that wait for a day: asleep in their handlers, or plain. */
export async function fill({ count, asleep, ...place }) {
  const { app, pitstop, storeMany, time } = await boot({ ...place, concurrency: 500 }, sleeper);
  await storeMany(count, asleep ? { topic: 'flow' } : { in: '1 day' });
  if (asleep) await time('snoozed', count, () => pitstop.start());
  await app.close();
}

const sleeper = (_, { sleep }) => sleep('a day', '1 day');

export async function idle(place) {
  kept = await boot(place, sleeper);
  await kept.pitstop.start();
}

/** Leaves `count` messages waiting for a notice. A notice, or a plain message, says when it was sent. */
export async function listen({ count, ...place }) {
  const late = { notice: [], plain: [] };
  const flow = async (_, { waitFor }) => {
    const { value } = await waitFor('go', { timeout: '1h' });
    late.notice.push(now() - value);
  };
  kept = { late, ...(await boot(place, flow, ({ sentAt }) => late.plain.push(now() - sentAt))) };
  const stored = await kept.storeMany(count, { topic: 'flow' });
  await kept.time('snoozed', count, () => kept.pitstop.start());
  return stored.map(({ id }) => id);
}

export async function send({ ids, ...place }) {
  const { app, pitstop } = await boot(place, sleeper);
  const pause = () => new Promise((resolve) => setTimeout(resolve, 40));
  for (const id of ids) {
    await pitstop.notify(id, 'go', now()).then(pause);
    await pitstop.store({ sentAt: now() }, {}).then(pause);
  }
  await app.close();
}

export async function close() {
  await kept.app.close();
  return kept.late;
}
