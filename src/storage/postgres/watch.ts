import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { quote, sql } from '../sql/sql.js';
import type { WakeUp } from '../storage.js';
import type { Database } from './database.js';
import { cut } from './pool.js';
import { takeSession } from './pooler.js';
import { sqlStateOf } from './query.js';

const PING = 'ping:';
/** How long a ping may take before the channel counts as silent, and a goodbye before it is cut. */
const PATIENCE = 1000;
/** A listener sends nothing, so it would never notice that its server has gone. */
const HEARTBEAT = 30_000;
/** The SQLSTATE classes of a lost connection, a lack of resources, and a shutdown. */
const PASSING = /^(08|53|57)/;

/** Passes on notifications, over a connection of its own. */
export async function watch(
  database: Database,
  wake: (wakeUp: WakeUp) => void,
  signal: AbortSignal,
  timeout = HEARTBEAT,
): Promise<void> {
  if (signal.aborted) return;
  const client = database.createClient();
  const ended = new AbortController();
  const interrupted = new Promise<void>((resolve, reject) => {
    client.on('error', reject);
    signal.addEventListener('abort', () => resolve(), { signal: ended.signal });
  });

  const listen = async () => {
    await new Countdown({ length: timeout }).run(() => client.connect());
    if (!(await hearsPing(database, client, ended.signal, timeout)) || ended.signal.aborted) return;
    client.on('notification', ({ payload = '' }) => {
      if (!payload.startsWith(PING) && !ended.signal.aborted) wake(parseWakeUp(payload));
    });
    wake({});
    for (;;) {
      await delay(Math.min(HEARTBEAT, timeout), undefined, { signal: ended.signal });
      await roundTrip(client, 'SELECT 1', timeout);
    }
  };

  try {
    await Promise.race([interrupted, listen()]);
  } finally {
    ended.abort();
    const goodbye = setTimeout(() => cut(client), PATIENCE);
    await client.end();
    clearTimeout(goodbye);
  }
}

/** A pooler may accept `LISTEN` and pass nothing on, so only a ping from elsewhere proves it. */
async function hearsPing(database: Database, client: Client, signal: AbortSignal, timeout: number) {
  const ping = PING + randomUUID();
  const heard = new Promise<boolean>((resolve) => {
    client.on('notification', ({ payload }) => payload === ping && resolve(true));
  });
  try {
    if (!(await takeSession(database, client, timeout))) return false;
    await roundTrip(client, `LISTEN ${quote(database.channel)}`, timeout);
    await new Countdown({ length: timeout }).run((deadline) =>
      database.query(sql`SELECT pg_notify(${database.channel}, ${ping})`, { deadline }),
    );
  } catch (error) {
    const state = sqlStateOf(error);
    if (state === undefined || PASSING.test(state)) throw error;
    return false;
  }
  // A ping that is only slow still arrives ahead of the answer to a later query.
  const silent = delay(PATIENCE, undefined, { signal }).then(() =>
    roundTrip(client, 'SELECT 1', timeout),
  );
  return Promise.race([heard, silent.then(() => false)]);
}

function roundTrip(client: Client, text: string, length: number): Promise<unknown> {
  return new Countdown({ length }).run(() => client.query(text));
}

/** Anyone may notify the channel. What cannot be read wakes every topic. */
function parseWakeUp(payload: string): WakeUp {
  try {
    const { topic, visibleAt } = JSON.parse(payload) as Record<string, unknown>;
    return {
      ...(typeof topic === 'string' && { topic }),
      ...(typeof visibleAt === 'number' && { visibleAt }),
    };
  } catch {
    return {};
  }
}
