import { LIMITS } from '../plans.mjs';

/** A busy machine may hold a process up between its permit and its handler's first line. */
export const JITTER = 100;

/** A run counts until it finishes, or its permit is no longer known to be held. */
export function overLimit({ messages }) {
  const runs = messages
    .flatMap((message) => message.runs)
    .filter(({ at, until }) => at < until)
    .sort((a, b) => a.at - b.at);
  const { concurrency, rate } = LIMITS;
  let open = [];
  return runs.flatMap((run, index) => {
    open = [
      ...open.filter(({ finish, until }) => Math.min(finish?.at ?? Infinity, until) > run.at),
      run,
    ];
    const span = run.at - (runs[index - rate.max]?.at ?? -Infinity);
    return [
      ...(open.length > concurrency ? [`${run.id} made ${open.length} at once`] : []),
      ...(span < rate.per - JITTER ? [`${run.id} made ${rate.max + 1} starts in ${span} ms`] : []),
    ];
  });
}
