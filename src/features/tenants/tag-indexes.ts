import { performance } from 'node:perf_hooks';
import { atMost, type Deadline } from '../../core/deadline.js';
import type { Warn } from '../../core/warnings.js';
import type { StoreCheck } from '../../producer/producer.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { storageError } from '../../storage/storage-error.js';
import { appTagsOf, tagsPartOf } from '../../storage/trace.js';

/** How often a process that uses tags checks that their index exists, in milliseconds. */
const CHECK_EVERY = 5 * 60_000;
/** How long a query waits for the index. It is correct without it, and only slower. */
const QUERY_WAIT = 500;

type Table = 'messages' | 'history';

/**
 * Has the backend build the indexes of tags when tags are first used. An index slows the writes of
 * its table a little even while it is empty, so an app without tags gets none.
 */
export class TagIndexes {
  private readonly checks = new Map<Table, { at: number; waited: Promise<void> }>();

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly warn: Warn,
  ) {}

  readonly storeCheck: StoreCheck = ({ record }) => {
    if (tagsPartOf(record) === '' || !this.isCheckDue('messages')) return;
    if (appTagsOf(record).length > 0) void this.ensure('messages');
  };

  /** Opens and extends the store. Throws an error that names `feature` if it cannot find tags. */
  async prepareStore(feature: string): Promise<void> {
    this.requests.storage.require('tags', feature);
    await this.callLimiter.ensureOpen();
    await this.callLimiter.extend(feature);
  }

  /** Prepares the store and the index for a query of messages by tag. */
  async prepareQuery(feature: string): Promise<void> {
    await this.prepareStore(feature);
    await this.ensure('messages');
  }

  /** Starts the build in the background if it may be needed. The promise never rejects. */
  ensure(table: Table): Promise<void> {
    if (this.isCheckDue(table)) {
      const at = performance.now();
      this.checks.set(table, { at, waited: atMost(QUERY_WAIT, this.build(table)) });
    }
    return this.checks.get(table)!.waited;
  }

  private isCheckDue(table: Table): boolean {
    return performance.now() - (this.checks.get(table)?.at ?? -Infinity) >= CHECK_EVERY;
  }

  private async build(table: Table): Promise<void> {
    const { requests } = this;
    const { storage } = requests;
    if (!storage.supports.tags) return;
    const build = async (deadline: Deadline) =>
      table === 'messages' ? storage.indexTags(deadline) : storage.history?.indexTags?.(deadline);
    try {
      await requests.send((_, deadline) => build(deadline), { onProgress() {} });
    } catch (error) {
      if (!requests.closed) this.warn(storageError(error, 'build the index of tags').message);
    }
  }
}
