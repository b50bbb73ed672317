import type { Deadline } from '../core/deadline.js';
import { loadTransformer } from '../core/message/typed.js';
import { Semaphore } from '../core/semaphore.js';
import type { StorageAdapter } from '../storage/adapter.js';
import { storageError } from '../storage/storage-error.js';
import { Callers } from './callers.js';
import { closedError, type Requests } from './requests.js';

/**
 * How many calls of each kind may be in flight. Each kind has its own limit, so that slow calls do
 * not keep quick ones waiting.
 */
const IN_FLIGHT = { read: 8, count: 2, change: 3, bulk: 2, health: 1 };

type Kind = keyof typeof IN_FLIGHT;
type Use<T> = (storage: StorageAdapter, now: number, deadline: Deadline) => Promise<T>;

/**
 * Limits how many of the app's calls use the storage at once. It opens the storage on first use,
 * which may be before Pitstop's own boot, and closes it only once.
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

  /**
   * Opens the storage if necessary, and then returns the database's time. Concurrent callers resume
   * in the order in which they called.
   */
  async ensureOpen(): Promise<number> {
    const { clock } = this.requests;
    try {
      this.refuseIfClosed();
      if (!this.opened) this.opening ??= this.open();
      await (this.opened ? clock.sync() : this.opening);
      return clock.now();
    } catch (error) {
      throw storageError(error, "open Pitstop's storage");
    }
  }

  /**
   * Waits until a call of this `kind` may start, and then sends `use` as a request. `action`
   * completes the sentence "Could not ..." in its error. A `bulk` request may run for as long as it
   * makes progress.
   */
  async use<T>(kind: Kind, action: string, use: Use<T>): Promise<T> {
    await this.ensureOpen();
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
        // `Callers` must not time out a bulk call once it has started.
        if (kind === 'bulk') callers.delete(caller);
        try {
          resolve(await requests.send(request, { onProgress }));
          callers.progressed();
        } catch (error) {
          callers.cause = error;
          refuse(error);
        }
        callers.delete(caller);
      });
    });
  }

  /**
   * Adds the extension to the store, because `feature` needs it. Returns `undefined` if there is
   * nothing to wait for. If the backend has no extension, it throws an error that names `feature`.
   */
  extend(feature: string | undefined): Promise<void> | undefined {
    if (this.extended || feature === undefined) return undefined;
    const { storage } = this.requests;
    storage.requireExtension(feature);
    this.extending ??= this.use('change', 'extend the store', async (_, __, deadline) => {
      await storage.extend(deadline);
      this.extended = true;
    }).finally(() => {
      this.extending = undefined;
    });
    return this.extending;
  }

  /** Rejects new calls, waits for `pending`, and then closes the storage. */
  close(pending?: Promise<unknown>): Promise<void> {
    this.closed = true;
    this.closing ??= Promise.allSettled([this.opening, pending]).then(() => {
      this.requests.close();
      return this.requests.storage.close();
    });
    return this.closing;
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
      // `onProgress` leaves it to the backend to end this request, as an index may take long to
      // build.
      await this.requests.send((storage, deadline) => storage.open(deadline), { onProgress() {} });
      await this.requests.clock.sync();
      this.opened = true;
    } finally {
      this.opening = undefined;
    }
  }
}
