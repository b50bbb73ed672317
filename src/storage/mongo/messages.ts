import mongoose, { type mongo } from 'mongoose';
import { RequestTimeout, within, type Deadline } from '../../core/deadline.js';
import type { ConnectionState } from './connection-state.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import type { Collection, MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';

const NO_MAJORITY = 'no majority of the replica set is confirming writes.';

/** The most pipelines to pass to one `union`. Some deployments refuse more than 50 stages. */
export const MAX_PIPELINES = 40;

interface CommandOptions {
  session?: mongo.ClientSession;
  signal?: AbortSignal;
  maxTimeMS?: number;
}

/**
 * Sends commands to the collection on behalf of one call of a storage method. Every command runs
 * within that call's deadline and session.
 */
export class Messages {
  constructor(
    readonly connection: ConnectionState,
    readonly deadline?: Deadline,
    readonly session?: mongo.ClientSession,
  ) {}

  get collection(): Collection {
    return this.connection.collection;
  }

  /** Returns the stages of one aggregation that yields the results of these pipelines, in order. */
  union([first = [], ...others]: mongo.Document[][]): mongo.Document[] {
    const coll = this.collection.collectionName;
    return [...first, ...others.map((pipeline) => ({ $unionWith: { coll, pipeline } }))];
  }

  find(filter: MessageFilter, options: mongo.FindOptions): Promise<MessageDocument[]> {
    return this.send((collection, callOptions) =>
      collection.find(filter, { ...options, ...callOptions }).toArray(),
    );
  }

  aggregate<T extends mongo.Document>(stages: mongo.Document[]): Promise<T[]> {
    return this.send((collection, callOptions) =>
      collection.aggregate<T>(stages, { batchSize: 100_000, ...callOptions }).toArray(),
    );
  }

  /**
   * Sends a bulk write, which continues after a write that fails unless it is `ordered`. A
   * `maxTimeMS` in `options` applies only if it is shorter than the deadline's.
   */
  write(writes: MessageWrite[], options: mongo.BulkWriteOptions = {}) {
    return this.change(options, (collection, merged) =>
      collection.bulkWrite(writes, { ordered: false, ...merged }),
    );
  }

  /** Sends a command that writes, and keeps `connection.lacksMajority` up to date. */
  async change<T, O extends mongo.CommandOperationOptions>(
    options: O,
    command: (collection: Collection, options: O) => Promise<T>,
  ): Promise<T> {
    const { connection, deadline } = this;
    try {
      const result = await this.send((collection, callOptions) => {
        const deadlineIsShorter =
          (callOptions.maxTimeMS ?? Infinity) < (options.maxTimeMS ?? Infinity);
        const { maxTimeMS } = deadlineIsShorter ? callOptions : options;
        return command(collection, { ...options, ...callOptions, maxTimeMS });
      });
      if (deadline && !options.writeConcern) connection.lacksMajority = false;
      return result;
    } catch (error) {
      if (writeConcernErrorOf(error) && isOutOfTime(error)) {
        connection.lacksMajority = true;
        deadline?.explain(NO_MAJORITY);
      }
      throw error;
    }
  }

  /** Reads a long result one cursor batch at a time. Each batch restarts the deadline. */
  async *scan(filter: MessageFilter, options: mongo.FindOptions): AsyncIterable<MessageDocument[]> {
    let cursor: mongo.FindCursor<MessageDocument> | undefined;
    // The cursor gets no `maxTimeMS`, because the server would apply it to all batches together.
    const hasNext = (collection: Collection, { signal }: CommandOptions) => {
      cursor ??= collection.find(filter, { ...options, signal });
      return cursor.hasNext();
    };
    try {
      while (await this.send(hasNext)) {
        yield cursor!.readBufferedDocuments();
        this.deadline?.progressed();
      }
    } finally {
      void cursor?.close().catch(() => undefined);
    }
  }

  /** Sends a command that the driver has no method for, or whose options it would change. */
  command(body: mongo.Document): Promise<mongo.Document> {
    return this.send((_, { signal, maxTimeMS }) => {
      // The server takes the first field as the name of the command.
      const limited = maxTimeMS === undefined || body.maxTimeMS ? body : { ...body, maxTimeMS };
      return this.connection.db.command(limited, { signal, readPreference: 'primary' });
    });
  }

  /** Sends a command as soon as Pitstop's share of the pool has a free connection. */
  async send<T>(command: (collection: Collection, options: CommandOptions) => Promise<T>) {
    const { connection, deadline, session } = this;
    const delay = session && connection.transactionGate.pass(session);
    if (delay) await delay;
    // The app's transaction may have locks, so its commands skip the semaphore. Otherwise they
    // could queue behind writes that are waiting for those very locks.
    if (session && !deadline) return command(this.collection, { session });

    // This explains the timeout of a read too, which may queue behind writes that lack a majority.
    if (connection.lacksMajority) deadline?.explain(NO_MAJORITY);
    return connection.semaphore.run(async () => {
      const controller = deadline && new AbortController();
      const options = { session, signal: controller?.signal, maxTimeMS: deadline?.serverTime() };
      try {
        return await within(deadline, () => command(this.collection, options));
      } catch (error) {
        controller?.abort(error instanceof RequestTimeout ? asDeadConnection(error) : error);
        throw error;
      }
    });
  }
}

/**
 * Returns the reason with which to abort a command that has timed out. The server ends a command
 * before its deadline, so one that is still unanswered then is on a dead connection, and the idle
 * connections are most likely dead too. When the cause of an abort is a network error, the driver
 * replaces them all. If the command was only waiting for a connection, the pool is unaffected.
 */
function asDeadConnection({ message }: Error): Error {
  const cause = new mongoose.mongo.MongoNetworkError(message);
  return Object.assign(new Error(message, { cause }), { name: 'AbortError' });
}
