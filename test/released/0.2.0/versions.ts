// The two versions that the tests of this folder run, and how an app of either is booted.
import * as main from '../../../src/index.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import * as testing from '../../../src/testing/index.js';
import { boot, handler } from '../../support/app.js';
import { loadRelease } from '../../support/load-release.js';

export const old = { ...(await loadRelease('0.2.0')), version: '0.2.0' };
export const present = { ...main, ...testing, PostgresStorage, SqliteStorage, version: 'present' };

/** Gives functions that make providers with a version's own decorators, as its users would. */
export function handlerMakers(library) {
  return {
    onMessage: (topic, options, handle) =>
      handler(topic, handle, options, library.OnDeferredMessage),
    onBatch: (topic, options, handle) => handler(topic, handle, options, library.OnDeferredBatch),
  };
}

/**
 * Boots an app on a fake clock that starts at `now`. Each app has a tester of its own version,
 * because a tester works with the internals of the app that it is installed in.
 */
export async function bootVersion(library, { storage, now, providers, options }) {
  const tester = new library.PitstopTester({ now, storage });
  const app = await boot({
    library,
    tester,
    providers,
    options: {
      keepHistory: '7 days',
      // The default name has the host in it, which must not get into a fixture.
      worker: { name: 'worker', release: library.version },
      ...options,
    },
  });
  return { ...app, tester, version: library.version };
}

/** Expects that no stretch of `per` milliseconds holds more than `max` of these starts. */
export function expectRateKept(startTimes: number[], { max, per }) {
  const sorted = [...startTimes].sort((a, b) => a - b);
  expect(sorted.length).toBeGreaterThan(max);
  for (let index = max; index < sorted.length; index++) {
    expect(sorted[index] - sorted[index - max]).toBeGreaterThanOrEqual(per);
  }
}
