import type { ApiDeadGroups, ApiTopic } from '../../api/api.types.js';
import type { Change } from './dashboard.js';
import { counted, formatCount } from './format.js';

export const setPaused = (topic: string, paused: boolean): Change => ({
  route: paused ? 'pause' : 'resume',
  fields: { topic },
  done: () => `${paused ? 'Paused' : 'Resumed'} ${topic}.`,
});

export const setMessagePaused = (id: string, paused: boolean): Change => ({
  route: paused ? 'message/pause' : 'message/resume',
  fields: { id },
  done: () => `${paused ? 'Paused' : 'Resumed'} ${id}.`,
});

export const retryDead = ({ topic, dead }: ApiTopic): Change => ({
  route: 'retry-dead',
  fields: { topic },
  done: (answer) => `Retrying ${counted(answer?.count ?? 0, 'message')}.`,
  question: {
    title: `Retry every dead message of ${topic}?`,
    detail: `${counted(dead, 'message')} at the last count. Each is due at once, with its attempts reset.`,
    confirm: 'Retry all',
  },
});

export const retry = (id: string): Change => ({
  route: 'message/retry',
  fields: { id },
  done: () => `Retrying ${id}.`,
});

export const runNow = (id: string, recurs: boolean): Change => ({
  route: 'message/run',
  fields: { id },
  done: () => `${id} is due now.`,
  question: {
    title: 'Run this message now?',
    detail: `${id} will be delivered as soon as a handler is free${recurs ? ', and its schedule keeps its times' : ''}.`,
    confirm: 'Run now',
  },
});

export const reschedule = (id: string, at: Date): Change => ({
  route: 'message/reschedule',
  fields: { id, at: at.toISOString() },
  done: () => `Rescheduled ${id}.`,
});

export const remove = (id: string, recurs: boolean): Change => ({
  method: 'DELETE',
  route: 'message',
  fields: { id },
  done: () => `Deleted ${id}.`,
  question: {
    title: recurs ? 'Delete this schedule?' : 'Delete this message?',
    detail: `${id} will ${recurs ? 'never run again' : 'not be delivered'}. This cannot be undone.`,
    confirm: 'Delete',
    danger: true,
  },
});

export const notify = (id: string, name: string, value: unknown): Change => ({
  route: 'message/notify',
  fields: { id, name },
  body: { value },
  done: () => `Sent the notice ${name}.`,
});

const MESSAGES_PER_REQUEST = '500';

export function changeDead(
  action: 'retry' | 'remove',
  of: { ids: string[] } | { group: ApiDeadGroups['items'][number]; topic?: string },
): Change {
  const total = 'ids' in of ? of.ids.length : of.group.count;
  const [verb, past] = action === 'retry' ? ['Retry', 'Retrying'] : ['Delete', 'Deleted'];
  const effect =
    action === 'retry' ? 'Each is due at once, with its attempts reset.' : 'This cannot be undone.';
  return {
    route: `dead/${action}`,
    // `until` excludes the messages that have died since the user saw the count.
    ...('ids' in of
      ? { fields: {}, body: of }
      : {
          fields: {
            group: of.group.group,
            topic: of.topic,
            until: of.group.newestAt,
            limit: MESSAGES_PER_REQUEST,
          },
          total,
        }),
    done: (answer) => `${past} ${counted(answer?.count ?? 0, 'message')}.`,
    question: {
      title: `${verb} ${counted(total, 'dead message')}?`,
      detail: 'ids' in of ? effect : `They failed with “${of.group.error}”. ${effect}`,
      confirm: `${verb} ${formatCount(total)}`,
      danger: action === 'remove',
    },
  };
}
