// The changes to what is set on a topic: the pauses of its keys, its limits and its subscribers.
import type { ApiOverride, ApiSubscription } from '../../api/api.types.js';
import type { Change } from './dashboard.js';
import { formatCount, formatLength } from './format.js';

interface Target {
  topic: string;
  key: string | null;
}

const nameOf = ({ topic, key }: Target) => (key === null ? topic : `the key ${key} of ${topic}`);

export function limitsInWords({ concurrency, rate }: ApiOverride['limits']): string {
  const parts = [
    concurrency !== undefined && `${formatCount(concurrency)} at once`,
    rate && `${formatCount(rate.max)} per ${formatLength(rate.per)}`,
  ];
  return parts.filter(Boolean).join(' and ');
}

export const setKeyPaused = (topic: string, key: string, paused: boolean): Change => ({
  route: paused ? 'pause' : 'resume',
  fields: { topic, key },
  done: () => `${paused ? 'Paused' : 'Resumed'} ${nameOf({ topic, key })}.`,
});

export const override = (target: Target, limits: ApiOverride['limits']): Change => ({
  route: 'limits',
  fields: { topic: target.topic, key: target.key ?? undefined },
  body: limits,
  done: () => `Limited ${nameOf(target)} to ${limitsInWords(limits)}.`,
  question: {
    title: `Override the limits of ${nameOf(target)}?`,
    detail: `Every process will allow ${limitsInWords(limits)}. This replaces any earlier override, and a limit that is not given follows the code. It outlasts deploys, until it is removed.`,
    confirm: 'Override',
  },
});

export const endOverride = (target: Target): Change => ({
  method: 'DELETE',
  route: 'limits',
  fields: { topic: target.topic, key: target.key ?? undefined },
  done: () => `Removed the override of ${nameOf(target)}.`,
  question: {
    title: `Remove the override of ${nameOf(target)}?`,
    detail: 'The limits in the code apply again. If the code sets none, there is no limit.',
    confirm: 'Remove it',
  },
});

export const unsubscribe = ({ topic, subscriber, isDeclared }: ApiSubscription): Change => ({
  route: 'unsubscribe',
  fields: { topic, subscriber },
  done: () => `Unsubscribed ${subscriber} from ${topic}.`,
  question: {
    title: `Unsubscribe ${subscriber} from ${topic}?`,
    detail:
      'It will get no copy of the messages that fall due from now on. The copies that it has stay stored.' +
      (isDeclared
        ? ' A live worker still has this subscriber, and subscribes again when it next boots.'
        : ''),
    confirm: 'Unsubscribe',
    danger: true,
  },
});
