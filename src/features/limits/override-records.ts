// The cells in which `setLimits` keeps an override.
//
// The override of a key is read by its id, together with the key's pause. The override of a topic
// is a cell under that topic, so each claim reports it, and a topic without one costs no request.
//
// The contract can list cells only by topic and `visibleAt`. So the overrides of keys are stored
// under `INDEX_TOPIC`, with a `visibleAt` that is not a time but a position: the high bits come
// from the topic and the low bits from the key. The override of a topic has an entry there too.
import { passes } from '../../core/input/values.js';
import { type Limits, parseOverride } from '../../core/limits.js';
import { ALL_TOPICS } from '../../core/message/topic.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { hashOf } from '../../core/unique.js';
import { isCell } from '../../storage/formats.js';
import { cell, ownId } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Met } from '../../storage/storage.js';
import { cellIdsOf } from '../keys/records.js';

/** No message is stored under this topic, so no claim meets its cells. */
export const INDEX_TOPIC = ALL_TOPICS;
/** The numbers of positions. Their product is below `NEVER`, so every position is a valid time. */
const POSITIONS = { topics: 2 ** 20, inTopic: 2 ** 27 };

/**
 * The `visibleAt` of a topic's override. A claim reports only the earliest cell of a topic, and
 * this lets a topic hold, which has 0, come first.
 */
const AFTER_HOLD = 1;

/** What `setLimits` applies to: a whole topic, or one key of it. */
export interface Target {
  topic: string;
  key?: string;
}

/** The payload of an override's cell. */
export interface Override extends Target {
  limits: Limits;
  setAt: number;
}

export function overrideIdOf({ topic, key }: Target): string {
  return key === undefined ? ownId('override', topic) : cellIdsOf({ topic, key }).override;
}

export function overrideCell(override: Override): MessageRecord {
  const { topic, key, limits } = override;
  const id = overrideIdOf(override);
  if (key !== undefined) return inIndex(id, override);
  // The cell's `dueAt` is a hash of the limits, by which a claim shows that they have changed. As
  // a time it lies in 1970, so 0.2.0 takes the cell for a hold that has ended.
  return {
    ...cell(id, { ...override }, hashOf(JSON.stringify(limits)), topic),
    visibleAt: AFTER_HOLD,
  };
}

/** Builds the cell that stands in the index for the override of a whole topic. */
export function indexEntryOf(topic: string): MessageRecord {
  return inIndex(ownId('override-entry', topic), { topic });
}

/** Returns the topic of an entry that `indexEntryOf` built, or `undefined` for any other id. */
export function topicOfEntry(id: string): string | undefined {
  const prefix = ownId('override-entry', '');
  return id.startsWith(prefix) ? id.slice(prefix.length) : undefined;
}

/** Returns the override in a cell, or `undefined` if there is no cell or it has been damaged. */
export function readOverride(record: MessageRecord | null | undefined): Override | undefined {
  if (!record?.payload) return undefined;
  const override = record.payload as unknown as Override;
  const scope = override.key === undefined ? 'topic' : 'key';
  return passes((limits) => parseOverride(limits, scope), override.limits) ? override : undefined;
}

/** Returns whether a record that a claim has reported is the override of its topic. */
export function isOverride(met: Met): boolean {
  return isCell(met) && met.visibleAt === AFTER_HOLD;
}

/** Returns the lowest and the highest position of the topic that has `position`. */
export function rangeAround(position: number): { from: number; to: number } {
  const from = position - (position % POSITIONS.inTopic);
  return { from, to: from + POSITIONS.inTopic - 1 };
}

/**
 * Returns the position of a key within the range of a topic. A topic's own entry is the highest.
 */
export function offsetOf(key: string | undefined): number {
  const highest = POSITIONS.inTopic - 1;
  return key === undefined ? highest : hashOf(key) % highest;
}

export function positionOf({ topic, key }: Target): number {
  return (hashOf(topic) % POSITIONS.topics) * POSITIONS.inTopic + offsetOf(key);
}

function inIndex(id: string, payload: Target): MessageRecord {
  return { ...cell(id, { ...payload }, NEVER, INDEX_TOPIC), visibleAt: positionOf(payload) };
}
