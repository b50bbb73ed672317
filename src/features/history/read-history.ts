import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { optional, parseChoice, parseCount } from '../../core/input/values.js';
import { originalIdOf } from '../../core/message/derived-id.js';
import { parseId, parseKey, type MessageId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseTag } from '../../core/message/tags.js';
import { parseTopic, type Topic } from '../../core/message/topic.js';
import { parseInstant, type Instant } from '../../core/schedule/instant.js';
import { parsePrefix } from '../../producer/filter.js';
import { MAX_PAGE } from '../../producer/queries.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import {
  HISTORY_OUTCOMES,
  type HistoryOutcome,
  type HistoryQuery,
  type HistoryRow,
} from '../../storage/history.js';
import type { TagIndexes } from '../tenants/tag-indexes.js';
import { historyOf, requireTagsInHistory, rowPlaceAt, toItem, type HistoryItem } from './rows.js';

export interface HistoryOptions {
  /** Only attempts of the message with this id, and of its subscribers' copies. Default: any id. */
  id?: MessageId;
  /** Only attempts of messages whose id begins with this text. Default: any id. */
  idPrefix?: string;
  /** Only attempts of this topic. Default: every topic. */
  topic?: string | Topic;
  /** Only attempts of messages with this key. Default: any key, or none. */
  key?: MessageId;
  /** Only attempts of messages with this tag. Default: any tags, or none. */
  tag?: MessageId;
  /** Only attempts that started at this time or later. Default: from the oldest that is kept. */
  from?: Instant;
  /** Only attempts that started before this time. Default: up to the newest. */
  to?: Instant;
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

const OPTION_KEYS = ['id', 'idPrefix', 'topic', 'key', 'tag', 'from', 'to', 'outcome'];

export async function readHistory(
  { callLimiter, tagIndexes }: { callLimiter: CallLimiter; tagIndexes: TagIndexes },
  options: HistoryOptions,
): Promise<HistoryPage> {
  checkKeys(options, [...OPTION_KEYS, 'limit', 'cursor'], 'history option');
  const limit = parseCount(options.limit ?? 50, 'limit', MAX_PAGE);
  const id = optional(options.id, (value) => parseId(value));
  const originalId = id === undefined ? undefined : originalIdOf(id);
  const from = optional(options.from, (value) => rowPlaceAt(parseInstant(value, 'from'))) ?? '';
  const to = optional(options.to, (value) => rowPlaceAt(parseInstant(value, 'to')));
  const cursor = optional(options.cursor ?? undefined, parseCursor);
  const query: HistoryQuery = {
    id: originalId ?? id,
    idPrefix: optional(options.idPrefix, parsePrefix),
    topic: optional(options.topic, parseTopic),
    key: optional(options.key, parseKey),
    ...(options.tag !== undefined && { tag: parseTag(options.tag) }),
    outcome: optional(options.outcome, (value) => parseChoice(value, 'outcome', HISTORY_OUTCOMES)),
    before: [cursor, to].filter((place) => place !== undefined).sort()[0],
    // Read one extra row, to find out whether another page follows.
    limit: limit + 1,
  };
  if (query.tag !== undefined) {
    await callLimiter.ensureOpen();
    await tagIndexes.ensure('history');
  }

  // The rows of a copy are stored under the id of its original, among those of the other copies.
  const matches = ({ details }: HistoryRow) => originalId === undefined || details?.copyId === id;
  const rows: HistoryRow[] = [];
  let page: HistoryRow[];
  do {
    page = (await findRows(callLimiter, query)).filter(({ place }) => place >= from);
    rows.push(...page.filter(matches));
    query.before = page.at(-1)?.place;
  } while (rows.length <= limit && page.length === query.limit);
  return {
    items: rows.slice(0, limit).map(toItem),
    cursor: rows.length > limit ? rows[limit - 1]!.place : null,
  };
}

function findRows(callLimiter: CallLimiter, query: HistoryQuery): Promise<HistoryRow[]> {
  return callLimiter.use('read', 'read the history', (storage, _, deadline) => {
    const history = historyOf(storage, '`history()`');
    if (query.tag !== undefined) requireTagsInHistory(history, '`tag`');
    return history.find({ ...query }, deadline);
  });
}

/** A cursor is the `place` of the last row of the previous page. */
function parseCursor(cursor: unknown): string {
  if (typeof cursor === 'string' && /^[\da-z]{18}[\w-]{8}$/.test(cursor)) return cursor;
  throw new PitstopValidationError(
    `\`cursor\` must come from the page before; got ${show(cursor)}.`,
  );
}
