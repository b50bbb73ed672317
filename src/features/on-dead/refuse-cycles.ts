import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import type { Routes } from '../../engine/route.js';
import type { Registration } from '../../handlers/registration.js';

/**
 * Throws if a death in `start` can lead to a chain of messages that has no end. It sees only the
 * routes and the subscribers of this process.
 */
export function refuseCycles(
  start: string,
  routes: Routes,
  registrations: readonly Registration[],
): void {
  const visited = new Set<string>();
  const follow = (path: string[]) => {
    for (const topic of topicsAfter(path.at(-1)!, routes, registrations)) {
      if (path.includes(topic)) throw cycleError([...path.slice(path.indexOf(topic)), topic]);
      if (visited.has(topic)) continue;
      visited.add(topic);
      follow([...path, topic]);
    }
  };
  follow([start]);
}

/** Returns the topics of a topic's `onDead`, and those in which its subscribers get copies. */
function topicsAfter(topic: string, routes: Routes, registrations: readonly Registration[]) {
  const copyTopics = registrations
    .filter(({ subscriber }) => subscriber?.topic === topic)
    .map((registration) => registration.topic);
  return [...(routes.get(topic)?.onDead ?? []), ...copyTopics];
}

function cycleError(cycle: string[]): PitstopError {
  return new PitstopError(
    'PITSTOP_SETUP',
    `A chain of \`onDead\` leads back to its own topic: ${cycle.map(show).join(', then ')}. Name a ` +
      "topic whose deaths are not passed on. The `onDead` of a handler for '*' applies to every " +
      "topic, unless the module's `topics` gives that topic { onDead: false }.",
  );
}
