// A process that stores messages with `keepResult` and waits for their results. It delivers nothing.
import { setTimeout as sleep } from 'node:timers/promises';
import { NestFactory } from '@nestjs/core';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { messageOf, now, TOPIC } from '../settings.mjs';

const { PitstopService } = await import(built('index.js'));

const OPTIONS = { topic: TOPIC, keepResult: '1 day' };
let app;

export async function open({ uri, server, hasWakeUps = true }) {
  const root = appModule({ imports: [pitstopModule({ server, uri })] });
  app = await NestFactory.createApplicationContext(root, NEST_OPTIONS);
  app.get(Symbol.for('pitstop:runtime')).requests.storage.supports.watch &&= hasWakeUps;
}

export const close = () => app.close();

/**
 * Stores one message at a time, due a moment later so that `result` is already waiting when it is
 * acked. Gives the time at which each `result` resolved.
 */
export async function awaitEach({ from, to }) {
  const pitstop = app.get(PitstopService);
  const answeredAt = [];
  for (let n = from; n < to; n++) {
    // The delays are uneven, so that the acks do not fall in step with a poll.
    const delay = 100 + Math.round(100 * ((n * 0.618) % 1));
    const { id } = await pitstop.store(messageOf(n), { ...OPTIONS, in: delay });
    const end = await pitstop.result(id, { timeout: '30s' });
    answeredAt.push(now());
    if (end?.outcome !== 'acked') throw new Error(`Message ${n} ended with ${end?.outcome}`);
  }
  return answeredAt;
}

/** Starts so many calls of `result`, for messages that are not due. They wait until `close`. */
export async function startWaiting({ count }) {
  const pitstop = app.get(PitstopService);
  const entries = Array.from({ length: count }, (_, n) => ({
    ...OPTIONS,
    message: messageOf(n),
    in: '1 day',
  }));
  const expectClosed = (error) => {
    if (error.code !== 'PITSTOP_CLOSED') throw error;
  };
  for (const { id } of await pitstop.storeMany(entries)) {
    pitstop.result(id, { timeout: '1h' }).catch(expectClosed);
  }
  await sleep(1_000);
}
