import { setTimeout as sleep } from 'node:timers/promises';

const PATIENCE = 90_000;

/** Repeats `attempt` until it resolves with something truthy, and gives that. */
export async function eventually(what, attempt) {
  const deadline = Date.now() + PATIENCE;
  let cause;
  while (Date.now() < deadline) {
    const result = await attempt().catch((error) => void (cause = error));
    if (result) return result;
    await sleep(50);
  }
  throw new Error(`Gave up waiting for ${what}.`, { cause });
}

export async function inTime(what, promise, limit = PATIENCE) {
  const late = sleep(limit, undefined, { ref: false }).then(() => {
    throw new Error(`Gave up waiting for ${what}.`);
  });
  return Promise.race([promise, late]);
}
