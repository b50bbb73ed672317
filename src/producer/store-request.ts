import { PitstopValidationError } from '../core/errors.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseChoice } from '../core/input/values.js';
import type { Payload } from '../core/message/bson.js';
import { parseHeaders, type MessageHeaders } from '../core/message/headers.js';
import { parseKey } from '../core/message/id.js';
import { fromPayload, toPayload, type PreparedPayload } from '../core/message/payload.js';
import { checkSchemaForStore } from '../core/message/schema-validation.js';
import { show } from '../core/message/show.js';
import { joinTags, parseTags } from '../core/message/tags.js';
import {
  DEFAULT_TOPIC,
  hasClass,
  hasSchema,
  isTopic,
  parseTopic,
  type Topic,
} from '../core/message/topic.js';
import { checkForStore } from '../core/message/typed.js';
import { parseRetry } from '../core/retry.js';
import { looksLikeInstant } from '../core/schedule/instant.js';
import type { Schedule } from '../core/schedule/schedule.js';
import { resolveTiming, TIMING_KEYS } from '../core/schedule/timing.js';
import { parseTerms, TERM_KEYS } from '../core/terms/terms.js';
import { unique } from '../core/unique.js';
import type { Warn } from '../core/warnings.js';
import { weightOf } from '../requests/batch-size.js';
import { Format, formatFor, PRIORITIES } from '../storage/formats.js';
import { beginningWithTerms } from '../storage/inheritance.js';
import { Standing, type MessageRecord } from '../storage/record.js';
import type { Beginning, Put } from '../storage/storage.js';
import { toTrace } from '../storage/trace.js';
import { copyOptions } from './copy-options.js';
import { placeAt } from './lines.js';
import type { MessageOptions, StoreOptions } from './types.js';

export const MESSAGE_KEYS = [
  'id',
  'topic',
  ...TIMING_KEYS,
  ...TERM_KEYS,
  'ifExists',
  'retry',
  'key',
  'priority',
  'headers',
  'tags',
];

/** The fields of a schedule from `get` that are not options. They say how far it has come. */
const STORED_SCHEDULE_KEYS = ['anchor', 'remaining', 'moved', 'served'];

/** Throws for an unknown option. The fields of a whole schedule from `get` are known too. */
export function checkMessageKeys(options: unknown, known: string[], kind: string): void {
  const given = Object(options) as object;
  const hasStoredSchedule = 'anchor' in given && 'remaining' in given;
  checkKeys(options, hasStoredSchedule ? [...known, ...STORED_SCHEDULE_KEYS] : known, kind);
}

const IF_EXISTS = ['replace', 'keep'] as const;

/** What a message takes from the code that stores it, beside the arguments of the call. */
export interface CallerContext {
  traceparent: string | null;
  /** The captured or inherited headers. The option `headers` adds to them. */
  headers: MessageHeaders | undefined;
  /** The inherited tags. The option `tags` adds to them. */
  tags?: readonly string[];
}

/** One message to store. Its payload and options are copies, made at the moment of the call. */
export interface StoreRequest extends PreparedPayload {
  options: MessageOptions;
  trace: string | null;
}

/** A request that has passed every synchronous check. `AsyncValidation` runs the others. */
export interface Write extends Put {
  /** How much of a batch of writes this one fills, as computed by `weightOf`. */
  weight: number;
  /** Whether this is a schedule with no occurrence left, which `endSchedule` handles. */
  ended: boolean;
  /** The asynchronous part of a typed topic's validation. */
  check?: (warn: Warn) => Promise<void>;
  /**
   * An error in the schedule's options that an earlier release accepted. It is thrown, unless the
   * same schedule is stored already, in which case it is only logged.
   */
  scheduleError?: Error;
  /** A warning about the timing options, which is logged and does not stop the store. */
  warning?: string;
  /** Whether past occurrences are left out if this schedule is new, although it asks for all. */
  leavesOut?: boolean;
}

/** Converts the arguments that follow the message, in any of `store`'s three forms, to options. */
export function toStoreOptions(args: unknown[]): StoreOptions {
  const [when, end, every] = args;
  if (args.length === 3) return { start: when, end, every } as StoreOptions;
  if (args.length === 1) return (looksLikeInstant(when) ? { at: when } : when) as StoreOptions;
  throw new PitstopValidationError(
    `${args.length === 0 ? 'No date was given' : 'These arguments fit no form of store'}. Call ` +
      'store(message, when), store(message, start, end, every) or store(message, options); ' +
      'for now, store(message, {}).',
  );
}

export function toRequest(
  message: unknown,
  given: MessageOptions,
  maxSize: number,
  caller: CallerContext | null,
): StoreRequest {
  const options = copyOptions(given);
  const { id, generated, payload, size } = toPayload(message, maxSize, options.id);
  const headers =
    options.headers === undefined
      ? caller?.headers
      : { ...caller?.headers, ...parseHeaders(options.headers, '`headers`') };
  const tags =
    options.tags === undefined
      ? caller?.tags
      : joinTags(caller?.tags ?? [], parseTags(options.tags));
  return {
    id,
    generated,
    payload,
    size,
    options,
    trace: toTrace(caller?.traceparent ?? null, headers, tags),
  };
}

export function toWrite(
  { id, generated, payload, size, options, trace }: StoreRequest,
  now: number,
): Write {
  // `topic: undefined` is refused, and does not mean the default. It is usually a mistake, and
  // would send the message to a topic that has no handler.
  const topic = 'topic' in options ? parseTopic(options.topic) : DEFAULT_TOPIC;
  const check = isTopic(options.topic) ? checkType(options.topic, payload, generated) : undefined;
  let scheduleError: Error | undefined;
  const timing = resolveTiming(options, now, (error) => {
    scheduleError ??= error;
  });
  const { schedule, backfillFrom, warning, leavesOut } = timing;
  const dueAt = backfillFrom ?? timing.dueAt;
  const record: MessageRecord = {
    id,
    format: formatOf(options, schedule),
    topic,
    payload,
    version: unique(),
    schedule,
    retry: optional(options.retry, parseRetry) ?? null,
    scheduleId: null,
    trace,
    token: null,
    leaseEnd: null,
    dueAt: dueAt ?? now,
    visibleAt: dueAt ?? now,
    attempts: 0,
    remaining: schedule?.limit ?? null,
    firstTriedAt: null,
    lastError: null,
  };
  if (options.key !== undefined) {
    Object.assign(record, { key: parseKey(options.key), standing: Standing.waiting });
  }
  const terms = parseTerms(options, { now, recurs: schedule !== null, hasId: !generated });
  if (terms) record.terms = terms;
  if (terms && dueAt !== null) {
    Object.assign(
      record,
      beginningWithTerms(record, { schedule, dueAt, firstTriedAt: null }, undefined, now),
    );
  }
  record.format = formatFor(record);
  const ifExists = parseChoice(options.ifExists ?? 'replace', 'ifExists', IF_EXISTS);
  // `edit` is the schedule as requested. With a caller's id it may replace a stored schedule, and
  // `planPut` then uses `edit` to work out which occurrence comes next.
  const edit =
    schedule && !generated ? { schedule, dueAt: timing.dueAt, backfillFrom, at: now } : undefined;
  const weight = weightOf(size + (trace?.length ?? 0));
  const ended = dueAt === null;
  const fresh = generated;
  return { record, ifExists, fresh, edit, weight, ended, check, scheduleError, warning, leavesOut };
}

/** Throws if the payload is not of its topic's type, and returns any asynchronous check. */
function checkType(topic: Topic, payload: Payload, hasGeneratedId: boolean): Write['check'] {
  if (hasSchema(topic)) return checkSchemaForStore(topic, fromPayload(payload), hasGeneratedId);
  return hasClass(topic) ? checkForStore(topic, fromPayload(payload)) : undefined;
}

function formatOf({ key, priority }: MessageOptions, schedule: Schedule | null): number {
  const parsedPriority = optional(priority, (value) => parseChoice(value, 'priority', PRIORITIES));
  if (key === undefined) {
    if (parsedPriority === 'high' || parsedPriority === 'low') return Format[parsedPriority];
    return Format.plain;
  }
  if (!parsedPriority && !schedule) return Format.arrived;
  throw new PitstopValidationError(
    parsedPriority
      ? '`priority` cannot go with `key`, as the messages of a key run in their own order. Leave one out.'
      : 'A schedule takes no `key`: its occurrences run one at a time already.',
  );
}

/**
 * Names the feature for which a record needs the extension, as the subject of an error message.
 * Returns `undefined` for a plain record.
 */
export function featureOf({
  format,
  key,
  schedule,
  retry,
  terms,
}: MessageRecord): string | undefined {
  if (format === Format.plain) return undefined;
  if (format !== Format.extended) return key === undefined ? '`priority`' : '`key`';
  if (terms?.parent) return '`children`';
  if (terms?.paused) return 'A pause of one message';
  if (terms) return `\`${TERM_KEYS.find((name) => name in terms) ?? 'oncePer'}\``;
  if (retry?.delays) return '`retry.delays` on a message';
  return schedule?.rrule ? '`rrule`' : `The pattern ${show(schedule?.cron)}`;
}

/** Changes `write` in place so that its record starts with the given times, and returns it. */
export function beginAt(write: Write, begins: Beginning): Write {
  const { record } = write;
  const dueAt = begins.dueAt ?? record.dueAt;
  // `asked` keeps the record as the caller requested it, before it inherits terms from the record
  // that it replaces. Each later try works out the inheritance from that original.
  if ('terms' in begins) write.asked ??= record;
  write.record = { ...record, visibleAt: dueAt, ...begins, dueAt };
  // The `place` in a line depends on the due time, so a new due time needs a new place.
  if (dueAt !== record.dueAt) delete write.record.place;
  const cappedAt = capReachedAt(write.record, write.asked);
  if (cappedAt !== undefined && record.key !== undefined) {
    write.record.place = placeAt(cappedAt, 0, 0);
  }
  write.ended = begins.dueAt === null;
  return write;
}

/**
 * Returns the time at which `maxWait` ran out (the cap), if that was no later than this `store`
 * call and the record inherited its start from the message that it replaces. `terms.since` is the
 * time from which `maxWait` counts: in `asked` it is the time of this call, and in the record it is
 * that of the first store in the series of replaces.
 *
 * Such a message is placed in its line by the cap. If each replace sent it to the back of a long
 * line, it would never run.
 */
function capReachedAt({ terms }: MessageRecord, asked: MessageRecord | undefined) {
  const storedAt = asked?.terms?.since;
  if (terms?.maxWait === undefined || storedAt === undefined || terms.since! >= storedAt) {
    return undefined;
  }
  const cap = terms.since! + terms.maxWait;
  return cap <= storedAt ? cap : undefined;
}
