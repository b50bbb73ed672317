import { AsyncResource } from 'node:async_hooks';

/**
 * Returns a function that runs each piece of work in a fresh copy of the async context in which
 * `cleanContext` was called. A value that the work sets, as with `AsyncLocalStorage.enterWith`,
 * does not leak into later work, and the work does not inherit the context of the code that runs
 * it.
 */
export function cleanContext(): (work: () => void) => void {
  const clean = new AsyncResource('Pitstop');
  const copy = () => new AsyncResource('Pitstop');
  return (work) => clean.runInAsyncScope(copy).runInAsyncScope(work);
}
