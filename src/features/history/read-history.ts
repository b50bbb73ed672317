import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { optional, parseChoice, parseCount } from '../../core/input/values.js';
import { parseId, parseKey, type MessageId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseTopic, type Topic } from '../../core/message/topic.js';
import { parsePrefix } from '../../producer/filter.js';
import { MAX_PAGE } from '../../producer/queries.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import { HISTORY_OUTCOMES, type HistoryOutcome } from '../../storage/history.js';
import { historyOf, toItem, type HistoryItem } from './rows.js';

export interface HistoryOptions {
  /** Only attempts of the message with this id. Default: any id. */
  id?: MessageId;
  /** Only attempts of messages whose id begins with this text. Default: any id. */
  idPrefix?: string;
  /** Only attempts of this topic. Default: every topic. */
  topic?: string | Topic;
  /** Only attempts of messages with this key. Default: any key, or none. */
  key?: MessageId;
  /** Only attempts that ended this way. Default: every outcome. */
  outcome?: HistoryOutcome;
  /** The most items on one page, up to 1,000. Default: 50. */
  limit?: number;
  /** The `cursor` of the previous page. Default: the first page. */
  cursor?: string | null;
}

export interface HistoryPage<T = Record<string, unknown>> {
  items: HistoryItem<T>[];
  /** Pass this to `history` to get the next page. It is `null` on the last page. */
  cursor: string | null;
}

export async function readHistory(
  callLimiter: CallLimiter,
  options: HistoryOptions,
): Promise<HistoryPage> {
  checkKeys(
    options,
    ['id', 'idPrefix', 'topic', 'key', 'outcome', 'limit', 'cursor'],
    'history option',
  );
  const limit = parseCount(options.limit ?? 50, 'limit', MAX_PAGE);
  const query = {
    id: optional(options.id, (value) => parseId(value)),
    idPrefix: optional(options.idPrefix, parsePrefix),
    topic: optional(options.topic, parseTopic),
    key: optional(options.key, parseKey),
    outcome: optional(options.outcome, (value) => parseChoice(value, 'outcome', HISTORY_OUTCOMES)),
    before: optional(options.cursor ?? undefined, parseCursor),
    // Read one extra row, to find out whether another page follows.
    limit: limit + 1,
  };
  const rows = await callLimiter.use('read', 'read the history', (storage, _, deadline) =>
    historyOf(storage, '`history()`').find(query, deadline),
  );
  return {
    items: rows.slice(0, limit).map(toItem),
    cursor: rows.length > limit ? rows[limit - 1]!.place : null,
  };
}

/** A cursor is the `place` of the last row of the previous page. */
function parseCursor(cursor: unknown): string {
  if (typeof cursor === 'string' && /^[\da-z]{18}[\w-]{8}$/.test(cursor)) return cursor;
  throw new PitstopValidationError(
    `\`cursor\` must come from the page before; got ${show(cursor)}.`,
  );
}
