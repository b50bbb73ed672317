import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapStatistics } from 'node:v8';
import { CONCURRENCY, now } from '../settings.mjs';

/** The handler that every contender runs, and what it saw. Its arrays are outside the heap. */
export class Ledger {
  acks = 0;
  lastAckAt = 0;
  #running = 0;
  #overrun = false;
  #swapped = false;
  #handlerTime;
  #uneven;
  #seen;
  #sampler;
  /** The latest message of each key. */
  #latest;

  constructor({ count = 0, handlerTime, uneven, waiting, watchHeap, keys }) {
    this.#latest = keys && new Int32Array(keys);
    this.#handlerTime = handlerTime;
    this.#uneven = uneven;
    this.#seen = {
      deliveries: new Uint8ClampedArray(count),
      deliveredAt: waiting && new Float64Array(count),
      handled: 0,
      strays: 0,
      peakHeap: 0,
    };
    if (watchHeap) this.#sampler = setInterval(() => this.#sampleHeap(), 10);
  }

  handle = ({ n }) => {
    const seen = this.#seen;
    if (seen.deliveredAt) seen.deliveredAt[n] = now();
    if (n < seen.deliveries.length) seen.deliveries[n]++;
    else seen.strays++;
    seen.handled++;
    if (this.#latest) this.#checkOrder(n);
    return this.#handlerTime ? this.#work(n) : undefined;
  };

  acked = (count) => {
    this.acks += count;
    this.lastAckAt = now();
  };

  get deliveredAt() {
    return this.#seen.deliveredAt;
  }

  /** Makes every later handler take this long. */
  slowDown(ms) {
    this.#handlerTime = ms;
  }

  close() {
    clearInterval(this.#sampler);
    if (this.#overrun) throw new Error(`More than ${CONCURRENCY} handlers ran at once`);
    if (this.#swapped) throw new Error('The messages of a key came out of order');
    return this.#seen;
  }

  #checkOrder(n) {
    const key = n % this.#latest.length;
    this.#swapped ||= n < this.#latest[key];
    this.#latest[key] = n;
  }

  async #work(n) {
    if (++this.#running > CONCURRENCY) this.#overrun = true;
    await sleep(this.#handlerTime * (this.#uneven ? 2 * ((n * 0.618) % 1) : 1));
    this.#running--;
  }

  #sampleHeap() {
    this.#seen.peakHeap = Math.max(this.#seen.peakHeap, getHeapStatistics().used_heap_size);
  }
}
