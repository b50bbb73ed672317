interface Waiter {
  start: () => void;
  next?: Waiter;
}

/** Lets only so many pieces of work run at once. The others wait, in order. */
export class Semaphore {
  // A linked list, as taking from the front of a long array copies all of it.
  private first?: Waiter;
  private last?: Waiter;

  constructor(private free: number) {}

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((start) => this.enqueue({ start }));
    try {
      return await work();
    } finally {
      this.passOn();
    }
  }

  private enqueue(waiter: Waiter): void {
    if (this.first) this.last!.next = waiter;
    else this.first = waiter;
    this.last = waiter;
  }

  private passOn(): void {
    const waiter = this.first;
    this.first = waiter?.next;
    if (waiter) waiter.start();
    else this.free++;
  }
}
