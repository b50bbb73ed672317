import type { ApiTopic } from '../../api/api.types.js';
import type { Change } from './dashboard.js';
import { counted } from './format.js';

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
