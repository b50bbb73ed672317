import { show } from '../core/message/show.js';
import { parseCron } from '../core/schedule/cron-text.js';
import { memoize } from '../core/schedule/memoize.js';
import type { Warn } from '../core/warnings.js';
import type { StartGuard } from '../engine/pipeline.js';

/**
 * Returns a start guard that never stops a message. It only warns of a stored schedule whose cron
 * pattern `store` would reject, or would interpret differently, if it were stored again.
 */
export function warnOfPatterns(warn: Warn): StartGuard {
  const check = memoize(10_000, (cron, id: string) => {
    const warnOf = (problem: string) =>
      warn(`Schedule ${show(id)} goes on as it was stored. ${problem}`);
    const reparsed = parseCron(cron, 'cron', ({ message }) => warnOf(message));
    if (reparsed !== cron.toUpperCase() && !cron.startsWith('@')) {
      warnOf(`Its pattern ${show(cron)} runs on all days. Store it again for ${show(reparsed)}.`);
    }
    return true;
  });
  return {
    check({ id, record }) {
      if (record.schedule?.cron) check(record.schedule.cron, id);
      return undefined;
    },
  };
}
