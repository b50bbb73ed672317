interface Waiter {
  start: () => void;
  next?: Waiter;
}

/** Limits how many async functions run at once. The others wait, first in, first out. */
export class Semaphore {
  // The queue is a linked list, because `shift()` on a long array copies all of it.
  private first?: Waiter;
  private last?: Waiter;

  constructor(private free: number) {}

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((start) => this.enqueue({ start }));
    try {
      return await work();
    } finally {
      this.release();
    }
  }

  private enqueue(waiter: Waiter): void {
    if (this.first) this.last!.next = waiter;
    else this.first = waiter;
    this.last = waiter;
  }

  private release(): void {
    const waiter = this.first;
    this.first = waiter?.next;
    if (waiter) waiter.start();
    else this.free++;
  }
}
