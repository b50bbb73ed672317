import type { WakeUp } from '../../storage/storage.js';
import { ack, DEAD, HOURLY, LATER, nack, NOW, PROGRESS, record, TOPIC } from './records.js';
import { same } from './same.js';
import type { Rules, Trial } from './trial.js';

/** Only ever runs out on a backend that fails. */
const PATIENCE = 20_000;

/**
 * Watches from another client, and asserts that `write` wakes it for `TOPIC` by `visibleAt`.
 * A backend with no `watch`, or on a server that cannot push, has nothing to show.
 */
async function wakes(t: Trial, visibleAt: number, write: () => Promise<unknown>): Promise<void> {
  const watcher = await t.connect();
  if (!watcher.watch) return;

  const stop = new AbortController();
  let hear: (wakeUp: WakeUp) => void;
  const next = (wanted: (wakeUp: WakeUp) => boolean) =>
    new Promise<WakeUp>((resolve) => {
      hear = (wakeUp) => wanted(wakeUp) && resolve(wakeUp);
    });

  const listening = next(() => true);
  const watching = watcher.watch((wakeUp) => hear(wakeUp), stop.signal);
  try {
    const first = await soon(Promise.race([listening, watching]), 'watch never began to listen.');
    if (!first) return;
    same([first.topic, first.visibleAt], [undefined, undefined]);

    const woken = next(
      (wakeUp) => (wakeUp.topic ?? TOPIC) === TOPIC && (wakeUp.visibleAt ?? NOW) <= visibleAt,
    );
    await write();
    await soon(woken, 'No wake-up came for the topic and time of the write.');
  } finally {
    stop.abort();
    await soon(watching, 'watch did not resolve when its signal aborted.');
  }
}

function soon<T>(promise: Promise<T>, failure: string): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(failure)), PATIENCE);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

export const watchRules: Rules = {
  async 'an insert wakes it'(t) {
    await wakes(t, LATER, () => t.put(record('a', { dueAt: LATER })));
  },

  async 'a batch wakes it for each topic, by the earliest time'(t) {
    const others = ['a', 'z'].map((topic) => record(topic, { topic, dueAt: LATER }));
    await wakes(t, NOW, () => t.put(...others, record('b', { dueAt: LATER }), record('c')));
  },

  async 'a replace wakes it'(t) {
    await t.put(record('a', { dueAt: LATER }));
    await wakes(t, NOW, () => t.put(record('a')));
  },

  async 'a settlement that keeps the record wakes it'(t) {
    const running = await t.running('a', { schedule: HOURLY });
    await wakes(t, PROGRESS.visibleAt, () => t.storage.settle([nack(running)]));
  },

  async 'an ack that frees a new version wakes it'(t) {
    const running = await t.running('a');
    await t.put(record('a'));
    await wakes(t, NOW, () => t.storage.settle([ack(running)]));
  },

  async 'a move wakes it'(t) {
    const seen = record('a', DEAD);
    await t.put(seen);
    await wakes(t, PROGRESS.visibleAt, () => t.storage.move(seen, PROGRESS));
  },

  async 'a revive wakes it'(t) {
    await t.put(record('a', DEAD));
    await wakes(t, NOW, () => t.storage.revive({}, NOW));
  },

  async 'a resume wakes it'(t) {
    await t.put(record('a'));
    await t.storage.setPaused(TOPIC, true);
    await wakes(t, NOW, () => t.storage.setPaused(TOPIC, false));
  },

  async 'it resolves when aborted before or as it starts'({ storage }) {
    const stop = new AbortController();
    const watches = [AbortSignal.abort(), stop.signal].map(async (signal) =>
      storage.watch?.(() => undefined, signal),
    );
    stop.abort();
    await soon(Promise.all(watches), 'watch did not resolve when its signal aborted.');
  },
};
