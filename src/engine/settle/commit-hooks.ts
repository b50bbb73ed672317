import { groupBy } from '../../core/group.js';
import type { CommitHook, Ending, Scope } from '../pipeline.js';

/** Topics share their hooks, so each hook is called once with all the endings that it applies to. */
export async function runHooksBefore(endings: readonly Ending[], scope: Scope): Promise<void> {
  const byHook = new Map<CommitHook, Ending[]>();
  for (const [pipeline, own] of groupBy(endings, ({ delivery }) => delivery.pipeline)) {
    for (const hook of pipeline.commitHooks) byHook.set(hook, byHook.get(hook)?.concat(own) ?? own);
  }
  for (const [hook, own] of byHook) {
    const writing = hook.before(own, scope);
    if (writing) await writing;
  }
}

/** Gives a promise only if a hook has something to do. */
export function runHooksAfter(ending: Ending): Promise<unknown> | undefined {
  let all: Promise<unknown> | undefined;
  for (const hook of ending.delivery.pipeline.commitHooks) {
    const following = hook.after?.(ending);
    if (following) all = Promise.all([all, following]);
  }
  return all;
}
