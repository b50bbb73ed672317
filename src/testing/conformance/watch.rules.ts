import type { WakeUp } from '../../storage/storage.js';
import { ack, DEAD, HOURLY, LATER, nack, NOW, PROGRESS, record, TOPIC } from './records.js';
import { same } from './same.js';
import { mapRules, MissingCapability, needing, type Rules, type Trial } from './trial.js';

/** How long to wait for `watch`, in milliseconds. Only a faulty backend takes this long. */
const TIMEOUT = 20_000;

/**
 * Watches from another client, and asserts that `write` causes a wake-up for `TOPIC` with a time no
 * later than `visibleAt`. A server that cannot push counts as having no `watch`.
 */
async function assertWakes(
  t: Trial,
  visibleAt: number,
  write: () => Promise<unknown>,
): Promise<void> {
  const watcher = await t.connect();
  if (!watcher.watch) throw new MissingCapability('watch');

  const stop = new AbortController();
  let onWakeUp: (wakeUp: WakeUp) => void;
  const next = (wanted: (wakeUp: WakeUp) => boolean) =>
    new Promise<WakeUp>((resolve) => {
      onWakeUp = (wakeUp) => {
        if (wanted(wakeUp)) resolve(wakeUp);
      };
    });

  const listening = next(() => true);
  const watching = watcher.watch((wakeUp) => onWakeUp(wakeUp), stop.signal);
  try {
    const first = await withTimeout(
      Promise.race([listening, watching]),
      'watch never began to listen.',
    );
    if (!first) throw new MissingCapability('watch');
    same([first.topic, first.visibleAt], [undefined, undefined]);

    const woken = next(
      (wakeUp) => (wakeUp.topic ?? TOPIC) === TOPIC && (wakeUp.visibleAt ?? NOW) <= visibleAt,
    );
    await write();
    await withTimeout(woken, 'No wake-up came for the topic and time of the write.');
  } finally {
    stop.abort();
    await withTimeout(watching, 'watch did not resolve when its signal aborted.');
  }
}

function withTimeout<T>(promise: Promise<T>, failure: string): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(failure)), TIMEOUT);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

const rules: Rules = {
  async 'an insert causes a wake-up'(t) {
    await assertWakes(t, LATER, () => t.put(record('a', { dueAt: LATER })));
  },

  async 'a batch causes a wake-up for each topic, with its earliest time'(t) {
    const others = ['a', 'z'].map((topic) => record(topic, { topic, dueAt: LATER }));
    await assertWakes(t, NOW, () => t.put(...others, record('b', { dueAt: LATER }), record('c')));
  },

  async 'a replace causes a wake-up'(t) {
    await t.put(record('a', { dueAt: LATER }));
    await assertWakes(t, NOW, () => t.put(record('a')));
  },

  async 'a settlement that keeps the record causes a wake-up'(t) {
    const running = await t.running('a', { schedule: HOURLY });
    await assertWakes(t, PROGRESS.visibleAt, () => t.storage.settle([nack(running)]));
  },

  async 'an ack that frees a new version causes a wake-up'(t) {
    const running = await t.running('a');
    await t.put(record('a'));
    await assertWakes(t, NOW, () => t.storage.settle([ack(running)]));
  },

  async 'a move causes a wake-up'(t) {
    const seen = record('a', DEAD);
    await t.put(seen);
    await assertWakes(t, PROGRESS.visibleAt, () => t.storage.move(seen, PROGRESS));
  },

  async 'a revive causes a wake-up'(t) {
    await t.put(record('a', DEAD));
    await assertWakes(t, NOW, () => t.storage.revive({}, NOW));
  },

  async 'a resume causes a wake-up'(t) {
    await t.put(record('a'));
    await t.storage.setPaused(TOPIC, true);
    await assertWakes(t, NOW, () => t.storage.setPaused(TOPIC, false));
  },

  async 'it resolves when aborted before or as it starts'({ storage }) {
    if (!storage.watch) throw new MissingCapability('watch');
    const stop = new AbortController();
    const watches = [AbortSignal.abort(), stop.signal].map(async (signal) =>
      storage.watch!(() => undefined, signal),
    );
    stop.abort();
    await withTimeout(Promise.all(watches), 'watch did not resolve when its signal aborted.');
  },
};

export const watchRules = mapRules(rules, (rule) => needing('watch', rule));
