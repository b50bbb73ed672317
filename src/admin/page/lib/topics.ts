import type { ApiPausedKeys, ApiStats, ApiSubscription, ApiTopic } from '../../api/api.types.js';

/** What is set on the topics, apart from what their counts say. */
export interface TopicSettings {
  pausedKeys: ApiPausedKeys | undefined;
  subscriptions: ApiSubscription[];
}

const NONE = {
  scheduled: 0,
  overdue: 0,
  running: 0,
  dead: 0,
  oldestOverdueAt: null,
  paused: false,
};

export function countsOf(topic: string, stats: ApiStats | undefined): ApiTopic {
  return stats?.topics.find((each) => each.topic === topic) ?? { topic, ...NONE };
}

/** Adds those of these topics that have no stored message, so that they can still be opened. */
export function withTopics(stats: ApiStats, names: string[]): ApiStats {
  const missing = new Set(names);
  for (const { topic } of stats.topics) missing.delete(topic);
  const topics = [...stats.topics, ...[...missing].map((topic) => ({ topic, ...NONE }))];
  return { ...stats, topics: topics.sort((a, b) => (a.topic < b.topic ? -1 : 1)) };
}
