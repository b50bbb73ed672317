import type { mongo } from 'mongoose';
import type { Deadline } from '../../core/deadline.js';
import type { Semaphore } from '../../core/semaphore.js';
import type { Warn } from '../../core/warnings.js';
import type { Collection } from './message.schema.js';
import type { TransactionGate } from './transaction-gate.js';
import type { WriteLatency } from './write-latency.js';

/**
 * The part of an open connection that commands use: the driver's handles, and the facts that
 * Pitstop has learned about the server. `MongoConnection` implements it. That class sends commands
 * itself, so the files that it imports depend on this interface, which avoids an import cycle.
 */
export interface ConnectionState {
  readonly client: mongo.MongoClient;
  readonly db: mongo.Db;
  /** The collection of records. */
  readonly collection: Collection;
  /** The collection of history rows. */
  readonly history: Collection;
  /**
   * Limits how much of the driver's pool Pitstop uses at once: all of it on a connection of
   * Pitstop's own, and half of it on one that is borrowed from the app.
   */
  readonly semaphore: Semaphore;
  readonly writeLatency: WriteLatency;
  readonly setup: CollectionSetup;
  readonly transactionGate: TransactionGate;
  /** Aborts when Pitstop closes the storage. */
  readonly closed: AbortSignal;
  /** Whether the server has change streams, and the pool can spare a connection for one. */
  readonly canWatch: boolean;
  /** Whether the server is standalone, and so has neither change streams nor transactions. */
  standalone: boolean;
  /** Whether the server is the router of a sharded cluster. The first call of `now` sets this. */
  sharded?: boolean;
  /** Whether the latest write that needed a majority timed out while it waited for one. */
  lacksMajority: boolean;
  /** The formats that were in the collection when `readEarliest` last ran. */
  storedFormats: number[];
  /** Returns the server's time, in epoch milliseconds. */
  now(deadline?: Deadline): Promise<number>;
}

/** The methods of `Setup` that are called once the connection is open. */
export interface CollectionSetup {
  /** Logs each warning once. */
  readonly warn: Warn;
  /**
   * Creates the collection and its indexes again if they are gone. Returns whether it had to create
   * an index, or the collection is another one than at the last check.
   */
  repair(deadline?: Deadline): Promise<boolean>;
  /** Resolves once the `EXTENSION_INDEXES` exist, and builds them if they do not. */
  extend(deadline?: Deadline): Promise<void>;
  /**
   * Builds the `ON_DEMAND_INDEXES` if they are missing. The queries that use them are slow but
   * still correct without them, so it waits only briefly for the build, and only warns if the user
   * may not create indexes.
   */
  ensureOnDemandIndexes(): Promise<void>;
  /** Whether the indexes of `ensureOnDemandIndexes` are known to exist. */
  readonly hasOnDemandIndexes: boolean;
}
