// The stores that programs run on. One store serves all runs, and is emptied between them.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { preferMemory } from '../../../servers/owned.mjs';
import { BACKENDS as SIMULATED } from '../../../simulation/machine/backends.mjs';

const MAX_RECORDS = 1_000;

async function onServer(name, library) {
  const server = await SIMULATED[name](library);
  try {
    return new Store(await server.createStore().connect(), { stop: server.stop });
  } catch (error) {
    await server.stop();
    throw error;
  }
}

export const STORES = {
  memory: async (library) => new Store(new library.MemoryStorage(), { hasOwnWakeUps: true }),
  postgres: (library) => onServer('postgres', library),
  mongo: (library) => onServer('mongo', library),
  async sqlite(library) {
    preferMemory();
    const folder = mkdtempSync(join(tmpdir(), 'pitstop-generated-'));
    const storage = new library.SqliteStorage({ path: join(folder, 'pitstop.db') });
    await storage.open();
    await storage.extend();
    return new Store(storage, { stop: () => rmSync(folder, { recursive: true, force: true }) });
  },
};

class Store {
  /** The functions by which the processes of the current run are woken. */
  listeners = new Set();
  #watching = new AbortController();
  #snapshot;

  constructor(storage, { hasOwnWakeUps = false, stop = () => {} }) {
    this.storage = storage;
    this.hasOwnWakeUps = hasOwnWakeUps;
    this.stop = stop;
    if (hasOwnWakeUps) void storage.watch((wakeUp) => this.#wake(wakeUp), this.#watching.signal);
  }

  /** A server sends its wake-ups in real time, which the fake clock outruns, so these stand in. */
  afterCall(method, [items]) {
    this.#snapshot = undefined;
    if (this.hasOwnWakeUps) return;
    const setsTime = method === 'amend' && items.some(({ set }) => set.visibleAt !== undefined);
    if (setsTime || method === 'put') this.#wake({});
  }

  async messages(now) {
    this.#snapshot ??= await this.storage.list({ limit: MAX_RECORDS }, now);
    return this.#snapshot;
  }

  async empty(now) {
    this.listeners.clear();
    const ids = (await this.messages(now)).map(({ id }) => id);
    if (ids.length > 0) await this.storage.remove(ids);
    this.#snapshot = undefined;
  }

  async close() {
    this.#watching.abort();
    await this.storage.close();
    await this.stop();
  }

  #wake(wakeUp) {
    for (const listener of this.listeners) listener(wakeUp);
  }
}
