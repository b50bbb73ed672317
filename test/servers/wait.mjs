import { setTimeout as sleep } from 'node:timers/promises';

const PATIENCE = 90_000;

/** Repeats `attempt` until it resolves with something truthy, and gives that. */
export async function eventually(what, attempt, { limit = PATIENCE, signal } = {}) {
  const deadline = performance.now() + limit;
  let cause;
  while (performance.now() < deadline && !signal?.aborted) {
    const result = await attempt().catch((error) => void (cause = error));
    if (result) return result;
    await sleep(25);
  }
  throw new Error(`Gave up waiting for ${what}.`, { cause });
}

export function inTime(what, promise, limit = PATIENCE) {
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(new Error(`Gave up waiting for ${what}.`));
    const timer = setTimeout(giveUp, limit).unref();
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
