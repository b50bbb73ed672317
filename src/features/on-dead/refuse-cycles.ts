import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';

/**
 * Throws if a death in `start` can lead to another message in `start`. `next` returns the topics in
 * which a message of a topic can cause one: those of its `onDead`, and those of its subscribers.
 */
export function refuseCycle(start: string, next: (topic: string) => readonly string[]): void {
  const visited = new Set<string>();
  const follow = (path: string[]) => {
    for (const topic of next(path.at(-1)!)) {
      if (path.includes(topic)) throw cycleError([...path.slice(path.indexOf(topic)), topic]);
      if (visited.has(topic)) continue;
      visited.add(topic);
      follow([...path, topic]);
    }
  };
  follow([start]);
}

function cycleError(cycle: string[]): PitstopError {
  return new PitstopError(
    'PITSTOP_SETUP',
    `A chain of \`onDead\` leads back to its own topic: ${cycle.map(show).join(', then ')}. Name a ` +
      "topic whose deaths are not passed on. The `onDead` of a handler for '*' applies to every topic.",
  );
}
