import mongoose, { type mongo } from 'mongoose';
import { RequestTimeout, untilAborted, type Deadline } from '../../core/deadline.js';
import type { MongoConnection } from './connection.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import type { Collection, MessageDocument, MessageFilter, MessageWrite } from './message.schema.js';

const NO_MAJORITY = 'No majority of the replica set confirmed the write in time.';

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

  /** The stages that give the results of all these pipelines, in order, in one request. */
  union([first = [], ...others]: mongo.Document[][]): mongo.Document[] {
    const coll = this.connection.collection.collectionName;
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

  /** Goes on past a write that fails. A `maxTimeMS` in `options` can only shorten the time. */
  write(writes: MessageWrite[], options: mongo.BulkWriteOptions = {}) {
    return this.send((collection, own) => {
      const shorter = (own.maxTimeMS ?? Infinity) < (options.maxTimeMS ?? Infinity);
      const { maxTimeMS } = shorter ? own : options;
      return collection.bulkWrite(writes, { ...options, ...own, maxTimeMS, ordered: false });
    });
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
    // A transaction holds locks, so it must not queue behind the writes that wait for them.
    if (session?.inTransaction()) return command(connection.collection, { session });

    const sent = connection.turns.run(async () => {
      deadline?.signal.throwIfAborted();
      const signal = deadline && forDriver(deadline.signal);
      const options = { session, signal, maxTimeMS: deadline?.serverTime() };
      return untilAborted(command(connection.collection, options), deadline?.signal);
    });
    return sent.catch((error: unknown) => {
      if (!writeConcernErrorOf(error) || !isOutOfTime(error)) throw error;
      throw Object.assign(error as Error, { message: NO_MAJORITY });
    });
  }
}

const driverSignals = new WeakMap<AbortSignal, AbortSignal>();

/**
 * The server ends a command before its deadline, so one that is still unanswered then is on a dead
 * connection, and the idle ones are most likely dead too. Given a network error as the cause, the
 * driver replaces them all. A command that was only waiting for a connection changes nothing.
 */
function forDriver(signal: AbortSignal): AbortSignal {
  const known = driverSignals.get(signal);
  if (known) return known;
  const controller = new AbortController();
  signal.addEventListener('abort', () => {
    const reason = signal.reason as Error;
    if (!(reason instanceof RequestTimeout)) return controller.abort(reason);
    const cause = new mongoose.mongo.MongoNetworkError(reason.message);
    controller.abort(Object.assign(new Error(reason.message, { cause }), { name: 'AbortError' }));
  });
  driverSignals.set(signal, controller.signal);
  return controller.signal;
}
