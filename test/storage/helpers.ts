import { randomUUID } from 'node:crypto';
import { EventEmitter, on } from 'node:events';
import pg from 'pg';
import type { PitstopStorage, WakeUp } from '../../src/storage/storage.js';
import { LEASE_END, NOW, TOPIC } from '../../src/testing/conformance/records.js';

/** Returns helpers that register clean-ups, which run after each test in reverse order. */
export function closeAfterEach() {
  const cleanUps: (() => unknown)[] = [];
  afterEach(async () => {
    for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
  });
  const later = (cleanUp: () => unknown) => void cleanUps.push(cleanUp);
  const opened = async <T extends PitstopStorage>(storage: T) => {
    later(() => storage.close());
    await storage.open();
    return storage;
  };
  const poolOf = (config: pg.PoolConfig) => {
    const pool = new pg.Pool(config);
    // `end` resolves before the sockets close, and the server may stop first.
    later(() => pool.on('error', () => undefined).end());
    return pool;
  };
  return { later, opened, poolOf };
}

export function claimAll(storage: PitstopStorage, deadline = undefined) {
  const quotas = [{ topic: TOPIC, slots: 1000, ahead: 0 }];
  return storage.claim({ quotas, token: randomUUID(), now: NOW, leaseEnd: LEASE_END }, deadline);
}

/** Starts a watch, whose wake-ups can be awaited one by one. */
export function watching(storage: PitstopStorage) {
  const [emitter, controller] = [new EventEmitter(), new AbortController()];
  const wakeUps = on(emitter, 'wake');
  const ended = storage.watch!((wakeUp) => emitter.emit('wake', wakeUp), controller.signal).then(
    () => 'resolved',
    () => 'rejected',
  );
  return {
    ended,
    next: async (): Promise<WakeUp> => (await wakeUps.next()).value[0],
    stop: () => (controller.abort(), ended),
  };
}
