import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';

/** Keeps one database open, however `open` and `close` repeat or overlap. */
export class Opener<T extends { close(): void | Promise<void> }> {
  private opened?: T;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(private readonly connect: (deadline?: Deadline) => Promise<T>) {}

  get current(): T {
    if (!this.opened) throw new PitstopError('PITSTOP_CLOSED', 'The storage is not open.');
    return this.opened;
  }

  open(deadline?: Deadline): Promise<void> {
    return this.inTurn(async () => {
      this.opened ??= await this.connect(deadline);
    });
  }

  close(): Promise<void> {
    return this.inTurn(async () => {
      const { opened } = this;
      this.opened = undefined;
      await opened?.close();
    });
  }

  private inTurn(step: () => Promise<void>): Promise<void> {
    const done = this.queue.then(step);
    this.queue = done.catch(() => undefined);
    return done;
  }
}
