import { PitstopValidationError } from '../core/errors.js';
import { isFlag } from '../core/input/check.js';
import { optional, parseChoice } from '../core/input/values.js';
import { parseId, parseKey } from '../core/message/id.js';
import { show } from '../core/message/show.js';
import { parseTag } from '../core/message/tags.js';
import { parseTopic } from '../core/message/topic.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import { PRIORITIES } from '../storage/formats.js';
import type { Filter, Position } from '../storage/storage.js';
import type { ListOptions, MessageFilter } from './types.js';

export const FILTER_KEYS = ['topic', 'state', 'idPrefix', 'key', 'tag', 'priority'];

const STATES = ['scheduled', 'running', 'dead'] as const;

export function parseFilter(filter: MessageFilter): Filter {
  const { topic, state, idPrefix, key, tag, priority } = filter;
  return {
    topic: optional(topic, parseTopic),
    state: optional(state, (value) => parseChoice(value, 'state', STATES)),
    idPrefix: optional(idPrefix, parsePrefix),
    key: optional(key, parseKey),
    ...(tag !== undefined && { tag: parseTag(tag) }),
    priority: optional(priority, (value) => parseChoice(value, 'priority', PRIORITIES)),
  };
}

export function parseListFilter({ state, recurring, ...rest }: ListOptions): Filter {
  optional(state, (value) => parseChoice(value, 'state', [...STATES, 'overdue', 'retrying']));
  optional(recurring, (value) => isFlag(value, 'recurring'));
  return state === 'overdue' || state === 'retrying'
    ? { ...parseFilter(rest), recurring, state: 'scheduled', only: state }
    : { ...parseFilter({ ...rest, state }), recurring };
}

/** Prepares the store for a query with a filter, and throws if the backend cannot apply it. */
export type PrepareFilter = (filter: Filter) => Promise<void>;

/** `prepareTags` is called with the subject of an error message, if the filter has a tag. */
export function filterPreparer(
  callLimiter: CallLimiter,
  prepareTags: (feature: string) => Promise<void>,
): PrepareFilter {
  return async (filter) => {
    if (filter.tag !== undefined) await prepareTags('`tag`');
    await callLimiter.extend(featureOfFilter(filter));
  };
}

/**
 * Names the part of a filter that needs the extension, as the subject of an error message, or
 * returns `undefined` if none does. A backend without the extension would ignore that part, and
 * match more messages than the caller meant.
 */
function featureOfFilter({ key, priority, recurring, only, ids }: Filter): string | undefined {
  if (ids) return 'A selection of messages';
  if (only) return `The state '${only}'`;
  if (recurring !== undefined) return '`recurring`';
  if (key !== undefined) return '`key`';
  return priority && '`priority`';
}

/**
 * Throws if a field of the filter is `undefined` or empty. Calls that change messages use this, so
 * that an unset variable in the app cannot widen the filter to every message.
 */
export function refuseBlanks(filter: object, advice = 'Give it a value, or leave it out'): void {
  const blank = Object.entries(filter).find(([, value]) => value === undefined || value === '');
  if (!blank) return;
  throw new PitstopValidationError(
    `\`${blank[0]}\` is ${show(blank[1])}, which would match every message. ${advice}.`,
  );
}

export function parsePrefix(value: unknown): string | undefined {
  if (typeof value === 'string') return value === '' ? undefined : parseId(value);
  throw new PitstopValidationError(`\`idPrefix\` must be text; got ${show(value)}.`);
}

export function toCursor({ topic, visibleAt, id }: Position): string {
  return Buffer.from(JSON.stringify([topic, visibleAt, id])).toString('base64url');
}

export function parseCursor(cursor: unknown): Position {
  try {
    const text = typeof cursor === 'string' ? Buffer.from(cursor, 'base64url').toString() : '';
    const [topic, visibleAt, id] = JSON.parse(text) as [unknown, number, unknown];
    const isText = (value: unknown): value is string =>
      typeof value === 'string' && !value.includes('\0');
    if (
      isText(topic) &&
      isText(id) &&
      Number.isInteger(visibleAt) &&
      !Number.isNaN(new Date(visibleAt).getTime())
    ) {
      return { topic, visibleAt, id };
    }
  } catch {
    // A cursor that cannot be decoded gets the same error as one with invalid fields.
  }
  throw new PitstopValidationError(
    `\`cursor\` must come from the page before; got ${show(cursor)}.`,
  );
}
