import { AsyncResource } from 'node:async_hooks';

/**
 * Gives a function that runs work in a fresh copy of the present async context. What the work puts
 * there, as with `AsyncLocalStorage.enterWith`, reaches no other, and none of its caller's reaches it.
 */
export function cleanContext(): (work: () => void) => void {
  const clean = new AsyncResource('Pitstop');
  const copy = () => new AsyncResource('Pitstop');
  return (work) => clean.runInAsyncScope(copy).runInAsyncScope(work);
}
