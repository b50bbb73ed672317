import { groupBy } from '../../core/group.js';
import type { CommitHook, Ending, Scope } from '../pipeline.js';

/**
 * Runs `CommitHook.before` for a batch of endings. Topics share their hooks, so each hook is called
 * once, with all the endings that it applies to.
 */
export async function runHooksBefore(endings: readonly Ending[], scope: Scope): Promise<void> {
  const byHook = new Map<CommitHook, { position: number; group: Ending[] }>();
  for (const [pipeline, group] of groupBy(endings, ({ delivery }) => delivery.pipeline)) {
    pipeline.commitHooks.forEach((hook, position) => {
      if (hook) {
        byHook.set(hook, { position, group: byHook.get(hook)?.group.concat(group) ?? group });
      }
    });
  }
  const inOrder = [...byHook].sort(([, a], [, b]) => a.position - b.position);
  for (const [hook, { group }] of inOrder) {
    const writing = hook.before(group, scope);
    if (writing) await writing;
  }
}

/**
 * Runs `CommitHook.after` for one ending. Returns a promise only if a hook has work to wait for.
 */
export function runHooksAfter(ending: Ending): Promise<unknown> | undefined {
  let all: Promise<unknown> | undefined;
  for (const hook of ending.delivery.pipeline.commitHooks) {
    const pending = hook?.after?.(ending);
    if (pending) all = Promise.all([all, pending]);
  }
  return all;
}
