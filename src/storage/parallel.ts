// A server gives each request one core, so heavy work goes faster as several.

const AT_ONCE = 4;

/** Waits for all that has begun even after a failure, so that nothing is written once it rejects. */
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
  const workers = Array.from({ length: Math.min(AT_ONCE, items.length) }, work);
  await Promise.all(workers.map((worker) => worker.catch((error) => errors.push(error))));
  if (errors.length > 0) throw errors[0];
  return results;
}

export function inChunks<T>(items: readonly T[], size: number): T[][] {
  const chunks: T[][] = [];
  for (let from = 0; from < items.length; from += size) chunks.push(items.slice(from, from + size));
  return chunks;
}
