import { messagesOf } from './messages.mjs';
import { EVENTS } from './subscribers.mjs';

/**
 * Gives many one-offs `keepResult`, and adds calls of `result`. Most come right after a store, so
 * that they race with whatever ends its message.
 */
export function addResults(random, { events }) {
  for (const { payload } of messagesOf(events)) {
    payload.reportsProgress = random.chance(0.3);
  }
  const drawCall = (id) => ({
    after: random.oneOf(0, 3, 50, 400, 3_000),
    kind: 'result',
    process: random.between(0, 11),
    id,
    timeout: random.oneOf(0, 1_000, 30_000, 30_000),
  });
  for (const event of events.filter(({ messages }) => messages)) {
    const oneOffs = event.messages.filter(
      ({ options }) => !options.every && options.topic !== EVENTS,
    );
    if (oneOffs.length === 0 || random.chance(0.25)) continue;
    const keepResult = random.oneOf(5_000, 60_000, 60_000);
    for (const { options } of oneOffs) options.keepResult = keepResult;

    const next = events.indexOf(event) + 1;
    const { id } = random.oneOf(...oneOffs).options;
    events.splice(next, 0, drawCall(id));
    if (random.chance(0.5)) events.splice(random.between(next, events.length), 0, drawCall(id));
  }
}
