import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';

/**
 * Opens and closes one database. Calls run one after another, so `open` and `close` are safe to
 * repeat and to overlap.
 */
export class Opener<T extends { close(): void | Promise<void> }> {
  private opened?: T;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly connect: (deadline?: Deadline) => Promise<T>) {}

  get current(): T {
    if (!this.opened) throw new PitstopError('PITSTOP_CLOSED', 'The storage is not open.');
    return this.opened;
  }

  open(deadline?: Deadline): Promise<void> {
    return this.enqueue(async () => {
      this.opened ??= await this.connect(deadline);
    });
  }

  close(): Promise<void> {
    return this.enqueue(async () => {
      const { opened } = this;
      this.opened = undefined;
      await opened?.close();
    });
  }

  private enqueue(action: () => Promise<void>): Promise<void> {
    const done = this.queue.then(action);
    this.queue = done.catch(() => undefined);
    return done;
  }
}
