import type { ApiDeadGroups, ApiGoneWorker, ApiMessage, ApiTopic } from '../../api/api.types.js';
import type { Fields } from './api.js';
import type { Change } from './dashboard.js';
import { counted, formatCount } from './format.js';

/** A list does not say which of its messages have undos, so a question about many always warns. */
const RETRY_OF_MANY =
  'Each is due at once, with its attempts reset, and still obeys any pause, key or limit. One that has expired stays dead. One whose undos have begun runs only its failed undos.';
const DELETE_OF_MANY = 'This is permanent, and runs no undo of any step.';

export const setPaused = ({ topic, limits }: ApiTopic, paused: boolean): Change => ({
  route: paused ? 'pause' : 'resume',
  fields: { topic },
  done: () => `${paused ? 'Paused' : 'Resumed'} ${topic}.`,
  ...(!paused &&
    limits?.heldUntil && {
      question: {
        title: `End the hold of ${topic}?`,
        detail:
          'A handler has snoozed the whole topic, as it may when a service asks it to back off. This ends that hold, and any pause of the topic. The message that snoozed keeps its own time.',
        confirm: 'End the hold',
      },
    }),
});

export const setMessagePaused = (id: string, paused: boolean): Change => ({
  route: paused ? 'message/pause' : 'message/resume',
  fields: { id },
  done: () => `${paused ? 'Paused' : 'Resumed'} ${id}.`,
});

/** A message that dies after `countedAt` must not take the place of one that was counted. */
export const retryDead = ({ topic, dead, paused }: ApiTopic, countedAt: string): Change => ({
  route: 'retry-dead',
  fields: { topic, until: countedAt },
  total: dead,
  done: retried,
  question: {
    title: `Retry ${counted(dead, 'dead message')} of ${topic}?`,
    detail: `${RETRY_OF_MANY}${paused ? ' The topic is paused, so none starts until it is resumed.' : ''}`,
    confirm: 'Retry all',
  },
});

function retried({ count, expired }: { count: number; expired: number }): string {
  const done = count > 0 ? `Retrying ${counted(count, 'message')}.` : 'No message was retried.';
  if (expired === 0) return done;
  return `${done} ${counted(expired, 'expired message')} ${expired === 1 ? 'stays' : 'stay'} dead.`;
}

export const reclaim = ({ worker, count }: ApiGoneWorker): Change => ({
  route: 'reclaim',
  fields: { worker },
  done: (answer) => `Gave back ${counted(answer.count, 'message')}.`,
  question: {
    title: `Give back ${counted(count, 'message')}?`,
    detail: `The messages that ${worker} was running become due at once, for any live worker. Their attempts still count, and their work may be done twice. If the worker is only cut off from the database, it may still be running them.`,
    confirm: 'Give them back',
  },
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

/** The value goes as text, since `JSON.parse` would round a large integer. */
export const notify = (id: string, name: string, json: string | undefined): Change => ({
  route: 'message/notify',
  fields: { id, name },
  body: { json },
  done: () => `Sent the notice ${name}.`,
});

export function changeDead(
  action: 'retry' | 'remove',
  of: { ids: string[] } | { group: ApiDeadGroups['items'][number]; filter: Fields },
): Change {
  const total = 'ids' in of ? of.ids.length : of.group.count;
  const verb = action === 'retry' ? 'Retry' : 'Delete';
  const effect = action === 'retry' ? RETRY_OF_MANY : DELETE_OF_MANY;
  return {
    route: `dead/${action}`,
    // `since` and `until` keep the change to the messages that were counted.
    ...('ids' in of
      ? { fields: {}, body: of }
      : {
          fields: {
            ...of.filter,
            group: of.group.group,
            since: of.group.oldestAt,
            until: of.group.newestAt,
          },
          total,
        }),
    done: action === 'retry' ? retried : ({ count }) => `Deleted ${counted(count, 'message')}.`,
    question: {
      title: `${verb} ${counted(total, 'dead message')}?`,
      detail: 'ids' in of ? effect : `They failed with “${of.group.error}”. ${effect}`,
      confirm: `${verb} ${formatCount(total)}`,
      danger: action === 'remove',
    },
  };
}
