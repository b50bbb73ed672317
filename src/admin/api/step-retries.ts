import type { Deadline } from '../../core/deadline.js';
import { toTimeline } from '../../producer/timeline.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { EXTENDED_JOURNAL_FORMATS } from '../../storage/formats.js';
import { mapInParallel } from '../../storage/parallel.js';
import { stateOf } from '../../storage/record.js';
import type { ApiConcern } from './api.types.js';
import { clip } from './payload.js';
import { pendingTriesOf } from './timeline.js';

/** Each of these is read with its journal, so the sample is small. */
const SAMPLE = 20;

/**
 * Looks for messages that await the next try of a step or an undo. Those tries use none
 * of a message's attempts, so no count has them. But each such message has a newer format.
 */
export async function findStepRetries(
  storage: StorageAdapter,
  now: number,
  deadline: Deadline,
): Promise<ApiConcern[]> {
  if (!storage.supports.extension || !storage.supports.extendedJournals) return [];
  const topics = (await storage.topicsWithFormats(EXTENDED_JOURNAL_FORMATS, now, deadline)).sort();
  const concerns = await mapInParallel(topics, (topic) => findIn(storage, topic, now, deadline));
  return concerns.filter((concern) => concern !== undefined);
}

async function findIn(
  storage: StorageAdapter,
  topic: string,
  now: number,
  deadline: Deadline,
): Promise<ApiConcern | undefined> {
  const range = { topic, formats: EXTENDED_JOURNAL_FORMATS, limit: SAMPLE };
  const sample = await storage.peek(range, deadline);
  const ids = sample.filter((each) => stateOf(each, now) === 'scheduled').map(({ id }) => id);
  if (ids.length === 0) return undefined;
  const records = await storage.list({ ids, limit: SAMPLE }, now, deadline);
  const failing = records.flatMap((record) => {
    const [failure] = pendingTriesOf(toTimeline(record));
    return failure ? { id: record.id, error: clip(failure.error.message) } : [];
  });
  if (!failing[0]) return undefined;
  const partial = sample.length === SAMPLE;
  return { kind: 'stepRetrying', topic, count: failing.length, partial, ...failing[0] };
}
