import type { Clock } from '../core/clock.js';
import { PitstopError } from '../core/errors.js';
import { loadTransformer } from '../core/message/typed.js';
import { storageError } from '../storage/storage-error.js';
import type { PitstopStorage } from '../storage/storage.js';

/** Opens the storage on first use, which may be before Pitstop's own boot, and closes it once. */
export class Gate {
  closed = false;
  private opened = false;
  private opening?: Promise<void>;
  private closing?: Promise<void>;

  constructor(
    readonly storage: PitstopStorage,
    private readonly clock: Clock,
  ) {}

  /** Gives the database's time, once the storage can be used. Callers resume in order. */
  async enter(): Promise<number> {
    try {
      this.refuseIfClosed();
      await (this.opened ? this.clock.sync() : (this.opening ??= this.open()));
      return this.clock.now();
    } catch (error) {
      throw storageError(error, "open Pitstop's storage");
    }
  }

  /** Makes a request. `action` completes "Could not", for its error. */
  async use<T>(
    action: string,
    request: (storage: PitstopStorage, now: number) => Promise<T>,
  ): Promise<T> {
    const now = await this.enter();
    try {
      return await request(this.storage, now);
    } catch (error) {
      throw storageError(error, action);
    }
  }

  /** Lets no more calls in, waits for `pending`, and closes. */
  close(pending?: Promise<unknown>): Promise<void> {
    this.closed = true;
    return (this.closing ??= Promise.allSettled([this.opening, pending]).then(() =>
      this.storage.close(),
    ));
  }

  refuseIfClosed(): void {
    if (this.closed)
      throw new PitstopError('PITSTOP_CLOSED', 'Pitstop is closed: the app has shut down.');
  }

  private async open(): Promise<void> {
    try {
      await loadTransformer();
      await this.storage.open();
      await this.clock.sync();
      this.opened = true;
    } finally {
      this.opening = undefined;
    }
  }
}
