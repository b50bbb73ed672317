import { setTimeout as sleep } from 'node:timers/promises';
import { trueNow } from './history.mjs';

/**
 * An overloaded machine can hold up a process or the database until a lease runs out. This logs
 * such a stall as a fault, measured apart from Pitstop: by a timer, and by `probe` if one is given.
 * A lease has two thirds of its time left when its renewal is due; half of that counts as a stall.
 */
export async function watchForStalls({ log, lockTime, victim, probe, signal }) {
  while (!signal?.aborted) {
    const began = trueNow();
    await sleep(100);
    await probe?.();
    if (trueNow() - began > lockTime / 3) log('fault', { kind: 'stall', victim, began });
  }
}
