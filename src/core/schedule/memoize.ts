/**
 * Caches the latest `size` results of `compute`. The cache is bounded, as its keys are user input.
 */
export function memoize<T, Rest extends unknown[]>(
  size: number,
  compute: (key: string, ...rest: Rest) => T,
): (key: string, ...rest: Rest) => T {
  const results = new Map<string, T>();
  return (key, ...rest) => {
    let result = results.get(key);
    if (result === undefined) {
      result = compute(key, ...rest);
      if (results.size >= size) results.delete(results.keys().next().value!);
      results.set(key, result);
    }
    return result;
  };
}
