// A server sends its wake-ups in real time, which a test on a fake clock would outrun.
import { Format, MemoryStorage } from '../../src/index.js';
import { ownRecord } from '../../src/storage/own-record.js';
import { deferred } from '../support/app.js';
import { servers } from '../support/servers.js';

const PROBE = { id: 'pitstop:wake:probe', topic: 'wake-up probe', payload: {} };
const FAR_AHEAD = Date.parse('3000-01-01T00:00:00Z');

/** Follows the wake-ups that each process gets from a storage. */
export function followWakeUps(storage) {
  const streams = new Set<{ listening: Promise<unknown>; ended: Promise<unknown>; probe?: any }>();
  const watch = storage.watch?.bind(storage);
  let pushes = watch !== undefined && servers.shape !== 'sharded';
  if (pushes) {
    storage.watch = (wake, signal, timeout) => {
      const listening = deferred();
      const hear = (wakeUp) => {
        listening.resolve();
        if (wakeUp.topic === PROBE.topic) stream.probe?.resolve();
        else wake(wakeUp);
      };
      const stream: any = { listening: listening.promise };
      const watching = watch(hear, signal, timeout);
      stream.ended = watching
        .catch(() => undefined)
        .then(() => {
          streams.delete(stream);
          pushes &&= signal.aborted;
        });
      streams.add(stream);
      return watching;
    };
  }

  return {
    /**
     * Resolves once the wake-ups of all writes so far have arrived. They come in order, so that is
     * when the wake-up of one more write has. Gives `false` if this backend sends none.
     */
    async arrived() {
      if (storage instanceof MemoryStorage) return true;
      const open = [...streams];
      await Promise.all(open.map(({ listening, ended }) => Promise.race([listening, ended])));
      if (!pushes || open.length === 0) return pushes;
      for (const stream of open) stream.probe = deferred();
      const record = ownRecord({
        ...PROBE,
        format: Format.plain,
        dueAt: FAR_AHEAD,
        visibleAt: FAR_AHEAD,
      });
      await storage.put([{ record, ifExists: 'replace', fresh: true }], 0);
      await Promise.all(open.map(({ probe, ended }) => Promise.race([probe.promise, ended])));
      await storage.remove([record.id]);
      return true;
    },
  };
}

/** A backend with no wake-ups is polled by the leasing loop, whose timer is a real one. */
export function runLeasingLoops(apps) {
  for (const { runtime } of apps) runtime.engine.wake({});
}
