// Stores one batch of an import, or in a dry run predicts what storing it would do.
import { PitstopError } from '../core/errors.js';
import type { Runtime } from '../module/runtime.js';
import { newerFormat, topicConflict } from '../producer/store-errors.js';
import { featureOf, type Write } from '../producer/store-request.js';
import { NO_LEASE } from '../requests/lane-handler.js';
import { Format, FORMATS } from '../storage/formats.js';
import { mapInParallel } from '../storage/parallel.js';
import { storageError } from '../storage/storage-error.js';

/** The result of importing one document. A document with an `error` is reported as skipped. */
export type Verdict = 'imported' | 'kept' | { error: unknown };

export async function storeBatch(
  { producer, requests }: Runtime,
  writes: Write[],
): Promise<Verdict[]> {
  const verdicts = await Promise.all(
    writes.map(async (write): Promise<Verdict> => {
      try {
        return (await producer.write(write)).kept ? 'kept' : 'imported';
      } catch (error) {
        return { error };
      }
    }),
  );
  const failures = verdicts.flatMap((verdict) =>
    typeof verdict === 'string' ? [] : verdict.error,
  );
  const failed = failures.find(
    (error) => error instanceof PitstopError && error.code === 'PITSTOP_STORAGE',
  );
  // Send a probe to tell a refused record from an outage. In an outage the import must fail, and
  // not go on to skip every remaining document.
  if (failed || requests.closed) {
    await requests
      .send((storage, deadline) => storage.remove([NO_LEASE.id], undefined, deadline))
      .catch((error) => Promise.reject(storageError(error, 'go on with the import')));
  }
  return verdicts;
}

/** Returns the verdicts that `storeBatch` would, from the stored records and with no write. */
export async function dryRunBatch({ callLimiter }: Runtime, writes: Write[]): Promise<Verdict[]> {
  if (writes.length === 0) return [];
  const ids = writes.map(({ record }) => record.id);
  return callLimiter.use('read', 'look for what is stored', async (storage, _, deadline) => {
    const found = storage.supports.extension
      ? await storage.peek({ ids }, deadline)
      : await mapInParallel(ids, (id) => storage.get(id, deadline));
    const stored = new Map(found.map((record) => [record?.id, record]));
    return writes.map(({ record }): Verdict => {
      const { id, topic } = record;
      const old = stored.get(id);
      const feature = featureOf(record);
      try {
        if (feature) storage.requireExtension(feature);
      } catch (error) {
        return { error };
      }
      if (!old || old.format === Format.mark) return 'imported';
      if (!FORMATS.includes(old.format)) return { error: newerFormat(id, old.format) };
      return old.topic === topic ? 'kept' : { error: topicConflict(id, old.topic, topic) };
    });
  });
}
