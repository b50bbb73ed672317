/** Calls `work` for each item in order, `callers` at a time. */
export async function inParallel(items, callers, work) {
  let next = 0;
  const caller = async () => {
    while (next < items.length) await work(items[next++]);
  };
  await Promise.all(Array.from({ length: callers }, caller));
}

export const slices = (items, size) =>
  Array.from({ length: Math.ceil(items.length / size) }, (_, index) =>
    items.slice(index * size, (index + 1) * size),
  );
