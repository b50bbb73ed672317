import type { Deadline } from '../core/deadline.js';
import type { Engine } from '../engine/engine.js';
import type { Requests } from '../requests/requests.js';
import type { Freed } from '../storage/extension.js';
import type { Ties } from '../storage/record.js';
import { queueInSession } from './session-writer.js';
import type { Writer } from './writer.js';

/** A feature that must act when a message with ties to others is deleted or replaced. */
export interface RemovalListener {
  /**
   * `gone` has the ties of only those records that were really deleted or replaced. Outside a
   * session this method must not reject.
   */
  removed(gone: readonly Ties[], scope: RemovalScope): Promise<void>;
}

/** The context of one removal, as a `RemovalListener` receives it. */
export interface RemovalScope {
  /** The transaction of the removal. Its effects commit or roll back with it. */
  session?: object;
  /** Deletes more records as part of this removal. The listeners are then called for those too. */
  remove(ids: readonly string[], deadline?: Deadline): Promise<void>;
}

/**
 * Runs the effects of removals and replaces: it calls each `RemovalListener`, and aborts the
 * handlers of the ids that it is given. After a removal by filter, in a session or with an error,
 * it has no ids, and the next check of the leases aborts those handlers. `discard` runs no effects.
 * Each call runs only its own effects, so no caller waits for those of another.
 */
export class Removals {
  constructor(
    private readonly requests: Requests,
    private readonly engine: Engine,
    private readonly writer: Writer,
    private readonly listeners: readonly RemovalListener[],
  ) {}

  /** Deletes one message, and returns whether it existed. */
  async remove(id: string, session: object | undefined): Promise<boolean> {
    if (!session) return this.run((freed) => this.writer.remove(id, freed), { ids: [id] });
    const { storage, clock } = this.requests;
    const write = (freed: Freed) => storage.remove([id], session, undefined, freed, clock.now());
    const [existed] = await queueInSession(session, () => this.run(write, { session }));
    return existed!;
  }

  /**
   * Deletes a message without running any effects, because the caller has already dealt with its
   * ties. It never rejects: an error goes to `StorageHealth`.
   */
  async discard(id: string): Promise<void> {
    try {
      await this.writer.remove(id, () => undefined);
    } catch (error) {
      this.requests.storageHealth.emitError('delete a message that has ended', error);
    }
  }

  /**
   * Runs `write`, which passes the ties of each record that it deletes to `freed`, and then runs
   * the effects of those deletions. `ids` names the messages whose handlers are to be aborted.
   */
  async run<T>(
    write: (freed: Freed) => Promise<T>,
    { session, ids }: { session?: object; ids?: readonly string[] } = {},
  ): Promise<T> {
    const gone: Ties[] = [];
    let hasFailed = false;
    const freed: Freed = (ties) => {
      // A request that has timed out may still delete records after this call has thrown. Their
      // effects then run in the background.
      if (hasFailed) this.engine.track(this.runEffects([ties]));
      else gone.push(ties);
    };
    let result: T;
    try {
      result = await write(freed);
    } catch (error) {
      hasFailed = true;
      // A write may fail after it has deleted some records, whose effects must still run. In a
      // session they must not, as the transaction will roll those deletions back.
      if (!session) await this.runEffects(gone);
      throw error;
    }
    await this.runEffects(gone, { session, ids });
    return result;
  }

  /** Runs the effects of deletions that have been written. Outside a session it never rejects. */
  async runEffects(
    given: readonly Ties[],
    { session, ids = [] }: { session?: object; ids?: readonly string[] } = {},
  ): Promise<void> {
    const { requests, engine } = this;
    // A removal in a session may yet be rolled back, so it aborts no handler.
    if (!session) await engine.removed(ids);

    const gone = [...given];
    const freed: Freed = (ties) => gone.push(ties);
    const remove = async (more: readonly string[], deadline?: Deadline) => {
      if (session) {
        await requests.storage.remove(more, session, undefined, freed);
        return;
      }
      await requests.storage.removeMany({ ids: more }, requests.clock.now(), deadline, freed);
      await engine.removed(more);
    };
    // A listener may delete more records, such as children, whose ties are then added to `gone`.
    while (gone.length > 0) {
      const level = gone.splice(0);
      for (const listener of this.listeners) await listener.removed(level, { session, remove });
    }
  }
}
