import { Inject, Injectable } from '@nestjs/common';
import { optional } from '../../core/input/values.js';
import { parseInstant } from '../../core/schedule/instant.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { parseCursor, parseFilter, refuseBlanks, toCursor } from '../../producer/filter.js';
import type { ListQuery } from '../../storage/storage.js';
import type { ApiDeadChange } from './api.types.js';
import type { RetryDeadInput } from './input.js';
import { Outlooks } from './outlooks.js';

/** The messages are read with their payloads, so a read is kept small. */
const READ_AT_ONCE = 250;

/**
 * Retries dead messages, except those that have expired. A worker would drop such a message
 * without running it, so it is left dead, and counted apart.
 */
@Injectable()
export class DeadRetries {
  constructor(
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(Outlooks) private readonly outlooks: Outlooks,
  ) {}

  async ofTopic(input: RetryDeadInput): Promise<Partial<ApiDeadChange>> {
    const { limit, cursor, until, ...given } = input;
    const diedBy = optional(until, (value) => parseInstant(value, 'until'));
    const named = Object.entries(given).filter(([, value]) => value !== undefined);
    const filter = Object.fromEntries(named);
    refuseBlanks(filter);
    const { operations, requests } = this.runtime;
    // A backend without the extension cannot retry a selection.
    if (!requests.storage.supports.extension) return { count: await operations.retryDead(filter) };
    if (given.tag !== undefined) await this.runtime.tagIndexes.prepareQuery('`tag`');
    const after = optional(cursor, parseCursor);
    const { cursor: next, ...done } = await this.retry(
      { ...parseFilter(filter), after },
      limit,
      diedBy,
    );
    return limit === undefined ? done : { ...done, cursor: next };
  }

  /**
   * Goes through the matching dead messages in the order of a list, up to `limit` of them. Those
   * that died after `diedBy` are passed over, and do not count against the limit.
   */
  async retry(
    query: Omit<ListQuery, 'limit'>,
    limit = Infinity,
    diedBy = Infinity,
  ): Promise<ApiDeadChange> {
    const { callLimiter, operations, clock } = this.runtime;
    await callLimiter.extend('A selection of dead messages');
    let { after } = query;
    let count = 0;
    let expired = 0;
    let hasMore = true;
    for (let left = limit; hasMore && left > 0;) {
      // With `diedBy`, it is not known how many of the records that are read will count.
      const size = diedBy === Infinity ? Math.min(left, READ_AT_ONCE) : READ_AT_ONCE;
      const page = { ...query, state: 'dead', after, limit: size } as const;
      const read = await callLimiter.use('read', 'list dead messages', (storage, now, deadline) =>
        storage.list(page, now, deadline),
      );
      const records = read.filter(({ lastError }) => (lastError?.at ?? 0) <= diedBy).slice(0, left);
      const now = clock.now();
      const ids = records
        .filter((record) => !this.outlooks.expires({ ...record, visibleAt: now, attempts: 0 }, now))
        .map(({ id }) => id);
      if (ids.length > 0) count += await operations.revive({ ids });
      expired += records.length - ids.length;
      left -= records.length;
      // If the limit ended inside this page, the next call must begin with the rest of the page.
      after = (left === 0 ? records : read).at(-1);
      hasMore = read.length === size || after !== read.at(-1);
    }
    return { count, ...(expired > 0 && { expired }), cursor: hasMore ? toCursor(after!) : null };
  }
}
