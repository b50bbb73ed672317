import type { Deadline } from '../core/deadline.js';
import { loadTransformer } from '../core/message/typed.js';
import { Semaphore } from '../core/semaphore.js';
import type { StorageAdapter } from '../storage/adapter.js';
import { storageError } from '../storage/storage-error.js';
import { Callers } from './callers.js';
import { closedError, type Requests } from './requests.js';

/** Calls in flight. Each kind has its own, so that slow ones do not keep quick ones waiting. */
const IN_FLIGHT = { read: 8, count: 2, change: 3, bulk: 2, health: 1 };

type Kind = keyof typeof IN_FLIGHT;
type Use<T> = (storage: StorageAdapter, now: number, deadline: Deadline) => Promise<T>;

/**
 * Lets the app's calls through to the storage, a few at a time. It opens the storage on first use,
 * which may be before Pitstop's own boot, and closes it once.
 */
export class CallLimiter {
  closed = false;
  private readonly queues = new Map<Kind, { semaphore: Semaphore; callers: Callers }>();
  private opened = false;
  private opening?: Promise<void>;
  private extending?: Promise<void>;
  private extended = false;
  private closing?: Promise<void>;

  constructor(private readonly requests: Requests) {}

  /** Gives the database's time, once the storage can be used. Callers resume in order. */
  async enter(): Promise<number> {
    const { clock } = this.requests;
    try {
      this.refuseIfClosed();
      await (this.opened ? clock.sync() : (this.opening ??= this.open()));
      return clock.now();
    } catch (error) {
      throw storageError(error, "open Pitstop's storage");
    }
  }

  /**
   * Makes a request. `action` completes "Could not", for its error. A `bulk` one may go on for as
   * long as it makes progress.
   */
  async use<T>(kind: Kind, action: string, use: Use<T>): Promise<T> {
    await this.enter();
    const { requests } = this;
    const { semaphore, callers } = this.queueOf(kind);
    const onProgress = kind === 'bulk' ? () => callers.progressed() : undefined;
    const request = (storage: StorageAdapter, deadline: Deadline) =>
      use(storage, requests.clock.now(), deadline);

    return new Promise<T>((resolve, reject) => {
      const refuse = (error: unknown) => reject(storageError(error, action));
      const caller = callers.add(resolve, refuse);
      void semaphore.run(async () => {
        if (!caller.waits) return;
        if (kind === 'bulk') callers.delete(caller);
        try {
          resolve(await requests.send(request, { onProgress }));
          callers.progressed();
        } catch (error) {
          refuse((callers.cause = error));
        }
        callers.delete(caller);
      });
    });
  }

  /** Gives something to wait for until the store is ready for a `feature`, which the error names. */
  extend(feature: string | undefined): Promise<void> | undefined {
    if (this.extended || feature === undefined) return undefined;
    const { storage } = this.requests;
    storage.requireExtension(feature);
    return (this.extending ??= this.use('change', 'extend the store', async (_, __, deadline) => {
      await storage.extend(deadline);
      this.extended = true;
    }).finally(() => (this.extending = undefined)));
  }

  /** Lets no more calls in, waits for `pending`, and closes. */
  close(pending?: Promise<unknown>): Promise<void> {
    this.closed = true;
    return (this.closing ??= Promise.allSettled([this.opening, pending]).then(() => {
      this.requests.close();
      return this.requests.storage.close();
    }));
  }

  refuseIfClosed(): void {
    if (this.closed) throw closedError();
  }

  private queueOf(kind: Kind) {
    let queue = this.queues.get(kind);
    queue ??= { semaphore: new Semaphore(IN_FLIGHT[kind]), callers: new Callers(this.requests) };
    this.queues.set(kind, queue);
    return queue;
  }

  private async open(): Promise<void> {
    try {
      await loadTransformer();
      // It is not cut short from here, as an index may take long to build.
      await this.requests.send((storage, deadline) => storage.open(deadline), { onProgress() {} });
      await this.requests.clock.sync();
      this.opened = true;
    } finally {
      this.opening = undefined;
    }
  }
}
