import { ALL_TOPICS } from '../core/message/topic.js';
import type { Registration } from '../handlers/registration.js';
import { onDeadTopicsOf, type Topics } from '../handlers/topic-options.js';
import type { StorageAdapter } from '../storage/adapter.js';

/** Throws if a handler or a listener needs a feature that the backend lacks. */
export function requireSupport(
  storage: StorageAdapter,
  registration: Registration,
  topics: Topics,
): void {
  const feature = featureNeedingExtension(registration, topics);
  if (feature) storage.requireExtension(`${feature} on ${registration.name}`);
}

/** Names the first option of a registration, or of its topics, that needs the extension. */
function featureNeedingExtension(registration: Registration, topics: Topics): string | undefined {
  const { topic, role, batch, steps } = registration;
  const overrides = [...topics].filter(([name]) => topic === name || topic === ALL_TOPICS);
  const all = [registration, ...overrides.map(([, { delivery }]) => delivery)];
  if (role) return '`subscriber`';
  if (onDeadTopicsOf(registration, topics).length > 0) return '`onDead`';
  if (steps) return '`steps`';
  if (batch) return '@OnDeferredBatch';
  if (all.some(({ perTopic }) => perTopic)) return '`perTopic`';
  if (all.some(({ perKey }) => perKey)) return '`perKey`';
  return undefined;
}
