// Pitstop opens some connections beside the pool, because the pool may have only one. An app may
// prepare each connection of its pool, as with `SET ROLE` or `SET search_path`, so these must be
// prepared in the same way.
import type { Client, ClientConfig, Pool } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { destroyConnection, ignore } from './pool.js';

const CONNECT_TIMEOUT = 30_000;

type Callback = (error?: Error | null) => void;

/** The options of a pool that prepare a new connection. */
interface Hooks {
  onConnect?: (client: Client) => unknown;
  verify?: (client: Client, done: Callback) => void;
}

/** Creates a client with the pool's class and settings. Connect it with `connectLikePool`. */
export function createSeparateClient(pool: Pool): Client {
  return new (pool as Pool & { Client: new (config: ClientConfig) => Client }).Client(pool.options);
}

/**
 * Connects a client, and prepares it as the pool prepares its own: with `onConnect`, the listeners
 * of 'connect' and `verify`, in that order.
 */
export async function connectLikePool(pool: Pool, client: Client): Promise<void> {
  const hooks = pool.options as Hooks;
  // The pool passes a callback, so a subclass of `Client` may not return a promise.
  await untilCalledBack((done) => client.connect(done));
  await hooks.onConnect?.(client);
  // An app that keeps track of its connections expects a 'remove' for each 'connect'.
  client.once('end', () => pool.emit('remove', client));
  await callListeners(pool, client);
  if (hooks.verify) await untilCalledBack((done) => hooks.verify!(client, done));
}

/**
 * Calls the pool's listeners of 'connect'. `emit` would not wait for an async listener, whose later
 * statements would then come too late.
 *
 * A listener commonly sends a statement and ignores its promise. That promise rejects if Pitstop
 * closes the connection before the answer, so it gets a handler here, or the process would crash.
 */
async function callListeners(pool: Pool, client: Client): Promise<void> {
  const listeners = pool.rawListeners('connect') as ((client: Client) => unknown)[];
  if (listeners.length === 0) return;
  let isCalling = true;
  const query = client.query.bind(client) as (...args: unknown[]) => unknown;
  client.query = ((...args: unknown[]) => {
    const result = query(...args);
    if (isCalling && result instanceof Promise) result.catch(ignore);
    return result;
  }) as Client['query'];
  await Promise.all(listeners.map((listener) => listener.call(pool, client)));
  isCalling = false;
}

/** Runs `work` on a new connection outside the pool, and closes that connection afterwards. */
export async function withSeparateClient<T>(
  pool: Pool,
  work: (client: Client) => Promise<T>,
): Promise<T> {
  const client = createSeparateClient(pool).on('error', ignore);
  try {
    await new Countdown({ length: CONNECT_TIMEOUT }).run(() => connectLikePool(pool, client));
    const result = await work(client);
    void client.end().catch(ignore);
    return result;
  } catch (error) {
    destroyConnection(client);
    throw error;
  }
}

function untilCalledBack(start: (done: Callback) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    start((error) => (error ? reject(error) : resolve()));
  });
}
