import type { mongo } from 'mongoose';
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { warnOnce } from '../../core/warnings.js';
import type { MongoConnection } from './connection.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import { createIndexes, surveyIndexes } from './indexes.js';
import { LateIndexes } from './late-indexes.js';
import { EXTENSION_INDEXES, INQUIRY_INDEXES } from './message.schema.js';
import { Messages } from './messages.js';
import { refuseUnusable, warnOfCollection, warnOfIndexes } from './settings.js';

const CHECK_INDEXES_EVERY = 60_000;

/** Puts the collection and its indexes in place, and again if they go. */
export class Setup {
  readonly warn = warnOnce();
  private prepared = { identity: '', at: 0 };
  private building = false;
  private readonly extension: LateIndexes;
  private readonly inquiry: LateIndexes;

  constructor(private readonly connection: MongoConnection) {
    this.extension = new LateIndexes(connection, EXTENSION_INDEXES);
    this.inquiry = new LateIndexes(connection, INQUIRY_INDEXES);
  }

  async repair(deadline?: Deadline): Promise<boolean> {
    const { identity, at } = this.prepared;
    const same = identity !== '' && identity === identityOf(await this.describe(deadline));
    if (same && performance.now() - at < CHECK_INDEXES_EVERY) return false;
    return (await this.prepare(deadline)) || this.prepared.identity !== identity;
  }

  /** Gives whether it made an index. A later boot writes nothing, and waits for no majority. */
  async prepare(deadline?: Deadline): Promise<boolean> {
    const { connection, warn, extension, inquiry } = this;
    let info = await this.describe(deadline);
    refuseUnusable(info);
    const {
      existing,
      missing: absent,
      wanted,
    } = await connection.client.withSession({ causalConsistency: true }, async (session) => {
      const found = await surveyIndexes(new Messages(connection, deadline, session));
      // Each answer of a replica set or a router has one, and none of a standalone server.
      connection.standalone = session.operationTime === undefined;
      return found;
    });
    warnOfCollection(info, warn);
    warnOfIndexes(connection.collection.collectionName, existing, warn);

    // A new store gets the extension at once, and an old one in the background.
    const needed = absent.filter((index) => !inquiry.has(index));
    const isOld = needed.every((index) => extension.has(index));
    const missing = isOld ? [] : needed;
    if (missing.length > 0) {
      await createIndexes(new Messages(connection, deadline), missing);
      deadline?.progressed();
      info = await this.describe(deadline);
    }
    inquiry.note(absent);
    extension.note(isOld ? absent : []);
    this.extend().catch(() => undefined);
    if (wanted.length > 0 && !this.building) {
      this.building = true;
      // Nothing waits for it, and so one try will do.
      createIndexes(new Messages(connection), wanted).catch((error) => {
        if (error instanceof PitstopError) warn(error.message);
      });
    }
    this.prepared = { identity: identityOf(info), at: performance.now() };
    return missing.length > 0;
  }

  extend(deadline?: Deadline): Promise<void> {
    return this.extension.ensure(deadline);
  }

  /** With no right to build its indexes, an inquiry is slow but still true. */
  async readyForInquiry(deadline?: Deadline): Promise<void> {
    await this.inquiry.ensure(deadline).catch((error) => {
      if (!(error instanceof PitstopError) || error.code !== 'PITSTOP_SETUP') throw error;
      this.warn(error.message);
      this.inquiry.note([]);
    });
  }

  /** Gives nothing if there is no collection, or no right to ask. */
  private async describe(deadline?: Deadline): Promise<mongo.CollectionInfo | undefined> {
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

/** Changes when the collection is made anew, even by another process. */
function identityOf(info: mongo.CollectionInfo | undefined): string {
  return info?.info?.uuid?.toString('hex') ?? '';
}
