import { randomUUID } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import type { Client } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { quote, sql } from '../sql/sql.js';
import type { WakeUp } from '../storage.js';
import type { Database } from './database.js';
import { destroyConnection } from './pool.js';
import { prepareDedicatedConnection } from './pooler.js';
import { sqlStateOf } from './query.js';

const PING = 'ping:';
/** The milliseconds to wait for a ping to arrive, and for the connection to close cleanly. */
const GRACE_PERIOD = 1000;
/**
 * The longest time between test queries. A connection that only listens sends nothing, so without
 * them it would never notice that its server has gone.
 */
const KEEP_ALIVE_INTERVAL = 30_000;
/** The SQLSTATE classes of a lost connection, a lack of resources, and a shutdown. */
const TRANSIENT_STATES = /^(08|53|57)/;

/**
 * Implements `watch`: listens on a connection outside the pool, and calls `wake` for each
 * notification. Resolves early if notifications do not reach that connection.
 */
export async function watch(
  database: Database,
  wake: (wakeUp: WakeUp) => void,
  signal: AbortSignal,
  timeout = KEEP_ALIVE_INTERVAL,
): Promise<void> {
  if (signal.aborted) return;
  const client = database.createClient();
  const ended = new AbortController();
  const interrupted = new Promise<void>((resolve, reject) => {
    client.on('error', reject);
    signal.addEventListener('abort', () => resolve(), { signal: ended.signal });
  });

  const listen = async () => {
    await new Countdown({ length: timeout }).run(() => database.connectClient(client));
    if (!(await receivesPing(database, client, ended.signal, timeout)) || ended.signal.aborted) {
      return;
    }
    client.on('notification', ({ payload = '' }) => {
      if (!payload.startsWith(PING) && !ended.signal.aborted) wake(parseWakeUp(payload));
    });
    wake({});
    for (;;) {
      await delay(Math.min(KEEP_ALIVE_INTERVAL, timeout), undefined, { signal: ended.signal });
      await roundTrip(client, 'SELECT 1', timeout);
    }
  };

  try {
    await Promise.race([interrupted, listen()]);
  } finally {
    ended.abort();
    const closeTimer = setTimeout(() => destroyConnection(client), GRACE_PERIOD);
    await client.end();
    clearTimeout(closeTimer);
  }
}

/**
 * Starts to listen, and returns whether notifications arrive. A pooler may accept `LISTEN` and yet
 * forward nothing, so the only proof is a ping that is sent from another connection.
 */
async function receivesPing(
  database: Database,
  client: Client,
  signal: AbortSignal,
  timeout: number,
) {
  const ping = PING + randomUUID();
  const received = new Promise<boolean>((resolve) => {
    client.on('notification', ({ payload }) => {
      if (payload === ping) resolve(true);
    });
  });
  try {
    if (!(await prepareDedicatedConnection(database, client, timeout))) return false;
    await roundTrip(client, `LISTEN ${quote(database.channel)}`, timeout);
    await new Countdown({ length: timeout }).run((deadline) =>
      database.query(sql`SELECT pg_notify(${database.channel}, ${ping})`, { deadline }),
    );
  } catch (error) {
    const state = sqlStateOf(error);
    if (state === undefined || TRANSIENT_STATES.test(state)) throw error;
    return false;
  }
  // A ping that is merely slow still arrives before the answer to a later query.
  const silent = delay(GRACE_PERIOD, undefined, { signal }).then(() =>
    roundTrip(client, 'SELECT 1', timeout),
  );
  return Promise.race([received, silent.then(() => false)]);
}

function roundTrip(client: Client, text: string, length: number): Promise<unknown> {
  return new Countdown({ length }).run(() => client.query(text));
}

/** Any client can notify the channel, so a payload that cannot be parsed wakes every topic. */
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
