import type { mongo } from 'mongoose';
import { atMost, type Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { warnOnce } from '../../core/warnings.js';
import { storageError } from '../storage-error.js';
import type { CollectionSetup, ConnectionState } from './connection-state.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import { createIndexes, postponedWarning, surveyIndexes } from './indexes.js';
import { LateIndexes } from './late-indexes.js';
import { EXTENSION_INDEXES, ON_DEMAND_INDEXES } from './message.schema.js';
import { Messages } from './messages.js';
import { refuseUnusable, warnOfCollection, warnOfIndexes } from './settings.js';

/** How often `repair` checks the indexes of a collection that has not been replaced. */
const CHECK_INDEXES_EVERY = 60_000;
/**
 * How many milliseconds a query waits for the on-demand indexes. Only a few reads may be in flight
 * at once, so queries that waited for a whole build would keep the others waiting too.
 */
const ON_DEMAND_WAIT = 500;

/** Creates the collection and its indexes at boot, and again if they are dropped later. */
export class Setup implements CollectionSetup {
  readonly warn = warnOnce();
  /** The collection that `prepare` last saw, and when it saw it. */
  private prepared = { uuid: '', at: 0 };
  private startedPartialIndexBuild = false;
  private readonly extension: LateIndexes;
  private readonly onDemand: LateIndexes;
  /** Set during a build of the on-demand indexes. It resolves when queries stop waiting for it. */
  private onDemandWait?: Promise<void>;
  private wasOnDemandRefused = false;

  constructor(private readonly connection: ConnectionState) {
    this.extension = new LateIndexes(connection, EXTENSION_INDEXES);
    this.onDemand = new LateIndexes(connection, ON_DEMAND_INDEXES);
  }

  async repair(deadline?: Deadline): Promise<boolean> {
    const { uuid, at } = this.prepared;
    const isSameCollection =
      uuid !== '' && uuid === uuidOf(await this.readCollectionInfo(deadline));
    if (isSameCollection && performance.now() - at < CHECK_INDEXES_EVERY) return false;
    return (await this.prepare(deadline)) || this.prepared.uuid !== uuid;
  }

  /**
   * Checks the collection, and creates the indexes that Pitstop cannot start without. Returns
   * whether it created any. If they all exist it writes nothing, so a later boot does not wait for
   * a majority.
   */
  async prepare(deadline?: Deadline): Promise<boolean> {
    const { connection, warn, extension, onDemand } = this;
    let info = await this.readCollectionInfo(deadline);
    refuseUnusable(info);
    const survey = await connection.client.withSession(
      { causalConsistency: true },
      async (session) => {
        const found = await surveyIndexes(new Messages(connection, deadline, session));
        // Every response of a replica set or a router has an `operationTime`. A standalone server
        // never sends one.
        connection.standalone = session.operationTime === undefined;
        return found;
      },
    );
    const { existing, missing, onlySparse } = survey;
    warnOfCollection(info, warn);
    warnOfIndexes(connection.collection.collectionName, existing, warn);

    // A new store gets the extension's indexes at once, with the others. An existing store that
    // lacks only those gets them in the background.
    const needed = missing.filter((index) => !onDemand.has(index));
    const hasCoreIndexes = needed.every((index) => extension.has(index));
    const toCreateNow = hasCoreIndexes ? [] : needed;
    let hasCreated = false;
    if (toCreateNow.length > 0) {
      const messages = new Messages(connection, deadline);
      hasCreated = await createIndexes(messages, toCreateNow, survey);
      if (!hasCreated) warn(postponedWarning(messages));
      deadline?.progressed();
      info = await this.readCollectionInfo(deadline);
    }
    onDemand.setMissing(missing);
    this.wasOnDemandRefused = false;
    extension.setMissing(hasCreated ? [] : missing);
    this.extend().catch(() => undefined);
    if (onlySparse.length > 0 && !this.startedPartialIndexBuild) {
      this.startedPartialIndexBuild = true;
      // No request waits for these indexes, so a build that fails is not retried.
      createIndexes(new Messages(connection), onlySparse).catch((error) => {
        if (error instanceof PitstopError) warn(error.message);
      });
    }
    this.prepared = { uuid: uuidOf(info), at: performance.now() };
    return hasCreated;
  }

  extend(deadline?: Deadline): Promise<void> {
    return this.extension.ensure(deadline);
  }

  get hasOnDemandIndexes(): boolean {
    return this.onDemand.isComplete && !this.wasOnDemandRefused;
  }

  async ensureOnDemandIndexes(): Promise<void> {
    if (this.onDemand.isComplete) return;
    this.onDemandWait ??= atMost(ON_DEMAND_WAIT, this.buildOnDemandIndexes());
    await this.onDemandWait;
  }

  /** Never rejects. After an error other than a missing privilege, the next query tries again. */
  private async buildOnDemandIndexes(): Promise<void> {
    try {
      await this.onDemand.ensure();
    } catch (error) {
      if (this.connection.closed.aborted) return;
      const isRefused = error instanceof PitstopError && error.code === 'PITSTOP_SETUP';
      this.wasOnDemandRefused = isRefused;
      if (isRefused) this.onDemand.setMissing([]);
      this.warn(storageError(error, "build the indexes for operators' queries").message);
    } finally {
      this.onDemandWait = undefined;
    }
  }

  /** Returns `undefined` if the collection does not exist, or the user may not list it. */
  private async readCollectionInfo(deadline?: Deadline): Promise<mongo.CollectionInfo | undefined> {
    const { db, collection } = this.connection;
    try {
      const [found] = await new Messages(this.connection, deadline).send((_, options) =>
        db
          .listCollections({ name: collection.collectionName }, { ...options, nameOnly: false })
          .toArray(),
      );
      return found;
    } catch (error) {
      if (codeOf(error) === UNAUTHORIZED) return undefined;
      throw error;
    }
  }
}

/** Returns the collection's UUID, which changes when any process drops and recreates it. */
function uuidOf(info: mongo.CollectionInfo | undefined): string {
  return info?.info?.uuid?.toString('hex') ?? '';
}
