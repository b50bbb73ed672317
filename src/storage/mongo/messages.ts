import mongoose, { type mongo } from 'mongoose';
import { RequestTimeout, within, type Deadline } from '../../core/deadline.js';
import type { MongoConnection } from './connection.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import type { Collection, MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';

const NO_MAJORITY = 'no majority of the replica set is confirming writes.';

/** For one `union`. Some deployments take no pipeline of over 50 stages. */
export const MOST_PIPELINES = 40;

interface CommandOptions {
  session?: mongo.ClientSession;
  signal?: AbortSignal;
  maxTimeMS?: number;
}

/** The collection, as one step of the storage uses it: each command keeps to the step's deadline. */
export class Messages {
  constructor(
    readonly connection: MongoConnection,
    readonly deadline?: Deadline,
    readonly session?: mongo.ClientSession,
  ) {}

  get collection(): Collection {
    return this.connection.collection;
  }

  /** The stages that give the results of all these pipelines, in order, in one request. */
  union([first = [], ...others]: mongo.Document[][]): mongo.Document[] {
    const coll = this.collection.collectionName;
    return [...first, ...others.map((pipeline) => ({ $unionWith: { coll, pipeline } }))];
  }

  find(filter: MessageFilter, options: mongo.FindOptions): Promise<MessageDocument[]> {
    return this.send((collection, own) =>
      collection.find(filter, { ...options, ...own }).toArray(),
    );
  }

  aggregate<T extends mongo.Document>(stages: mongo.Document[]): Promise<T[]> {
    return this.send((collection, own) =>
      collection.aggregate<T>(stages, { batchSize: 100_000, ...own }).toArray(),
    );
  }

  /** Goes on past a write that fails, unless it is `ordered`. A `maxTimeMS` in `options` can only shorten the time. */
  write(writes: MessageWrite[], options: mongo.BulkWriteOptions = {}) {
    return this.change(options, (collection, all) =>
      collection.bulkWrite(writes, { ordered: false, ...all }),
    );
  }

  async change<T, O extends mongo.CommandOperationOptions>(
    options: O,
    command: (collection: Collection, options: O) => Promise<T>,
  ): Promise<T> {
    const { connection, deadline } = this;
    try {
      const result = await this.send((collection, own) => {
        const shorter = (own.maxTimeMS ?? Infinity) < (options.maxTimeMS ?? Infinity);
        const { maxTimeMS } = shorter ? own : options;
        return command(collection, { ...options, ...own, maxTimeMS });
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

  /** Reads a long result a batch at a time. Each batch starts the deadline anew. */
  async *scan(filter: MessageFilter, options: mongo.FindOptions): AsyncIterable<MessageDocument[]> {
    let cursor: mongo.FindCursor<MessageDocument> | undefined;
    // With no `maxTimeMS`, which would count all the batches together.
    const hasNext = (collection: Collection, { signal }: CommandOptions) =>
      (cursor ??= collection.find(filter, { ...options, signal })).hasNext();
    try {
      while (await this.send(hasNext)) {
        yield cursor!.readBufferedDocuments();
        this.deadline?.progressed();
      }
    } finally {
      void cursor?.close().catch(() => undefined);
    }
  }

  /** Sends a command when a connection of Pitstop's share is free. */
  async send<T>(command: (collection: Collection, options: CommandOptions) => Promise<T>) {
    const { connection, deadline, session } = this;
    // A session of the app's may hold locks, so it must not queue behind writes that wait for them.
    if (session && !deadline) return command(this.collection, { session });

    // Also for a read, which may wait its turn behind such writes.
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
 * The server ends a command before its deadline, so one that is still unanswered then is on a dead
 * connection, and the idle ones are most likely dead too. Given a network error as the cause, the
 * driver replaces them all. A command that was only waiting for a connection changes nothing.
 */
function asDeadConnection({ message }: Error): Error {
  const cause = new mongoose.mongo.MongoNetworkError(message);
  return Object.assign(new Error(message, { cause }), { name: 'AbortError' });
}
