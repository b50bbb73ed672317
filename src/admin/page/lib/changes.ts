import type { ApiDeadGroups, ApiMessage, ApiTopic } from '../../api/api.types.js';
import type { Change } from './dashboard.js';
import { counted, formatCount } from './format.js';

/** A list does not say which of its messages have undos, so a question about many always warns. */
const RETRY_OF_MANY =
  'Each is due at once, with its attempts reset. One whose undos have begun runs only its failed undos.';
const DELETE_OF_MANY = 'This is permanent, and runs no undo of any step.';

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
    detail: `${counted(dead, 'message')} at the last count. ${RETRY_OF_MANY}`,
    confirm: 'Retry all',
  },
});

export const retry = ({ id, undoing }: ApiMessage): Change => ({
  route: 'message/retry',
  fields: { id },
  done: () => `Retrying ${id}.`,
  ...(undoing && {
    question: {
      title: 'Retry the failed undos?',
      detail: `The undos of ${id} have begun, so none of its steps runs again. Only the undos that failed will run, if there are any.`,
      confirm: 'Retry undos',
    },
  }),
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

export const cancel = ({ id, undoing }: ApiMessage): Change => ({
  route: 'message/cancel',
  fields: { id },
  done: () => `Cancelling ${id}.`,
  question: {
    title: 'Cancel this message?',
    detail:
      (undoing
        ? `The undos of ${id} that have not finished will run. `
        : `The running steps of ${id} are aborted, its children are cancelled, and the undos of its finished steps run. `) +
      'It is then deleted. It stays dead if an undo fails, or if the effect of a step is unknown.',
    confirm: 'Cancel message',
    decline: 'Keep it',
    danger: true,
  },
});

export const remove = ({ id, schedule, hasSteps }: ApiMessage): Change => ({
  method: 'DELETE',
  route: 'message',
  fields: { id },
  done: () => `Deleted ${id}.`,
  question: {
    title: schedule ? 'Delete this schedule?' : 'Delete this message?',
    detail: hasSteps
      ? `${id} will be deleted for good. Deleting runs no undo, so what its steps did stays. To run the undos, cancel the message instead.`
      : `${id} will ${schedule ? 'never run again' : 'not be delivered'}. This cannot be undone.`,
    confirm: 'Delete',
    ...(hasSteps && { decline: 'Keep it' }),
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
  const effect = action === 'retry' ? RETRY_OF_MANY : DELETE_OF_MANY;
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
