import type { ApiMessage, WaitReason } from '../../api/api.types.js';

/** Each text completes the sentence "It waits for …". */
export const REASONS: Record<WaitReason, string> = {
  pause: 'a resume, as it, its key or its topic is paused',
  key: 'an earlier message of its key',
  hold: 'the end of a snooze that holds its topic, or a resume of the topic',
  limit: 'a limit of its topic or its key',
  batch: 'its batch to fill, or the wait of that batch to end',
  time: 'its due time',
  retry: 'the delay before its next attempt',
  delay: 'its jitter, the end of a snooze, or the time that it was moved to',
  window: 'its window to open',
  steps: 'the end of the last wait under Steps',
  stepRetry: 'the next try of a step',
  undoRetry: 'the next try of an undo',
  worker: 'a worker: no live one takes its topic',
  slot: 'a free slot in a worker',
};

/** The reasons that keep a message back however long ago it fell due, each with a short label. */
export const OBSTACLES: Partial<Record<WaitReason, string>> = {
  pause: 'paused',
  key: 'behind its key',
  hold: 'held',
  limit: 'limited',
  worker: 'no worker',
};

/** With the message at hand, the text for a pause names only what can be paused. */
export function inWords(reasons: WaitReason[], of?: ApiMessage): string {
  return reasons
    .map((reason) => (reason === 'pause' && of ? pauseInWords(of) : REASONS[reason]))
    .join(', and for ');
}

function pauseInWords({ paused, key }: ApiMessage): string {
  const group = key === null ? 'its topic' : 'its topic or its key';
  return `a resume, as ${paused ? 'it' : group} is paused`;
}
