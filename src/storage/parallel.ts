/** A database server runs each request on one core, so heavy work is faster as several requests. */
const CONCURRENCY = 4;

/**
 * Maps the items with up to `CONCURRENCY` calls of `convert` at a time, and returns the results in
 * order. After a failure it starts no more calls. It waits for the running ones before it throws
 * the first error, so that nothing is written after it has rejected.
 */
export async function mapInParallel<T, R>(
  items: readonly T[],
  convert: (item: T) => Promise<R>,
): Promise<R[]> {
  const results: R[] = [];
  const queue = items.entries();
  const errors: unknown[] = [];
  const work = async () => {
    for (const [index, item] of queue) {
      if (errors.length === 0) results[index] = await convert(item);
    }
  };
  const workers = Array.from({ length: Math.min(CONCURRENCY, items.length) }, work);
  await Promise.all(workers.map((worker) => worker.catch((error) => errors.push(error))));
  if (errors.length > 0) throw errors[0];
  return results;
}

export function inChunks<T>(items: readonly T[], size: number): T[][] {
  const chunks: T[][] = [];
  for (let from = 0; from < items.length; from += size) chunks.push(items.slice(from, from + size));
  return chunks;
}
