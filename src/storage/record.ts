import type { Failure } from '../core/failure.js';
import type { Payload } from '../core/message/bson.js';
import type { RetryPolicy } from '../core/retry.js';
import { NEVER, type Schedule } from '../core/schedule/schedule.js';
import type { Parent, Terms } from '../core/terms/terms.js';
import type { Entry, Summary } from './journal.js';

/** Where a message with a key stands in its line, which is in this order. */
export const Standing = {
  /** It has been leased as the first of its line, or has been held up. Nothing overtakes it. */
  started: 0,
  waiting: 1,
  /** It holds nothing, and is not in the line until it is due again. */
  aside: 2,
} as const;

export type MessageState = 'scheduled' | 'running' | 'dead';

/** The part of a record that deliveries move. Times are whole epoch milliseconds. */
export interface Progress {
  /** The planned time. Retries do not change it. */
  dueAt: number;
  /** When it can next be claimed: its due time, its retry time, its lease's end, or `NEVER`. */
  visibleAt: number;
  /** Claims of this occurrence so far. */
  attempts: number;
  /** Occurrences left of a schedule with a limit, this one included. */
  remaining: number | null;
  /** When an occurrence that comes again was first tried. It stands for all missed until then. */
  firstTriedAt: number | null;
  lastError: Failure | null;
}

/** A message as storage holds it. `schedule`, `retry` and `lastError` are plain JSON. */
export interface MessageRecord extends Progress {
  id: string;
  format: number;
  topic: string;
  /** `null` only when what is stored cannot be read. */
  payload: Payload | null;
  /** Unique to the store that made this version of the message. */
  version: string;
  schedule: Schedule | null;
  retry: Partial<RetryPolicy> | null;
  /** On a dead occurrence: the id of its schedule. */
  scheduleId: string | null;
  /** The W3C `traceparent` of the store. */
  trace: string | null;
  /** The latest claim's token and the end of its lease, until it is settled. */
  token: string | null;
  leaseEnd: number | null;
  /** Only a record of `KEYED_FORMATS` has these three. Places are compared byte by byte. */
  key?: string;
  place?: string;
  standing?: number;
  /** Only with `Extension`. On a `plain` record they hold no more than a declared schedule's pause. */
  terms?: Terms;
  /** Only `amend` writes these three. A replace drops them, and so does a settlement that leaves a mark. */
  journal?: Entry[];
  summary?: Summary;
  /** What its handler last gave to `progress`, as `{ value }`. */
  report?: Payload;
}

export function stateOf(
  record: Pick<MessageRecord, 'visibleAt' | 'leaseEnd'>,
  now: number,
): MessageState {
  if (record.visibleAt >= NEVER) return 'dead';
  return record.leaseEnd !== null && record.leaseEnd > now ? 'running' : 'scheduled';
}

/** The `lastError` message of a record that is set aside. */
export function unreadable(damage: string): string {
  return `The stored record cannot be read: ${damage}`;
}

/** The key that a record may be holding for its line. */
export function keyBlockedBy({
  key,
  standing,
  terms,
}: Pick<MessageRecord, 'key' | 'standing' | 'terms'>) {
  return standing === Standing.started || terms ? key : undefined;
}

/** What others must be told when a record is deleted or replaced. */
export interface Ties {
  topic: string;
  /** The key that it may have been holding. */
  key?: string;
  parent?: Parent;
  /** Its version, if it has stored children. */
  childrenOf?: string;
  /** Whether it is a child whose transaction had committed. */
  hasEnded?: boolean;
  /** The id of the record, if `tiesOf` was given it. It is not enumerable, so ties compare as released. */
  readonly id?: string;
}

/** Gives nothing for a record with none, as most are. */
export function tiesOf(
  record: Pick<MessageRecord, 'topic' | 'key' | 'standing' | 'terms' | 'summary'> & {
    id?: string;
    version?: string;
  },
): Ties | undefined {
  const { topic, version, terms, summary } = record;
  const [key, parent] = [keyBlockedBy(record), terms?.parent];
  if (key === undefined && !parent && !summary?.hasChildren) return undefined;
  const ties = {
    topic,
    ...(key !== undefined && { key }),
    ...(parent && { parent }),
    ...(summary?.hasChildren && { childrenOf: version }),
    ...(parent && summary?.hasEnded && { hasEnded: true }),
  };
  return Object.defineProperty(ties, 'id', { value: record.id });
}
