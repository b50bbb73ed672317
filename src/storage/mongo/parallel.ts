// The server gives each request one core, so heavy work goes faster as several.

const AT_ONCE = 4;

export async function mapInParallel<T, R>(
  items: T[],
  convert: (item: T) => Promise<R>,
): Promise<R[]> {
  const results: R[] = [];
  const queue = items.entries();
  const work = async () => {
    for (const [index, item] of queue) results[index] = await convert(item);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  return results;
}

/** Waits for both halves even after a failure, so that nothing is written once it has rejected. */
export async function inHalves<T, R>(
  items: T[],
  from: number,
  write: (part: T[]) => Promise<R[]>,
): Promise<R[]> {
  if (items.length < from) return write(items);
  const middle = items.length >> 1;
  const halves = [write(items.slice(0, middle)), write(items.slice(middle))];
  await Promise.allSettled(halves);
  return (await Promise.all(halves)).flat();
}
