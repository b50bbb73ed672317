import { show } from '../core/message/show.js';
import { parseCron } from '../core/schedule/cron-text.js';
import { memoize } from '../core/schedule/memoize.js';
import type { Warn } from '../core/warnings.js';
import type { StartGuard } from '../engine/pipeline.js';

/** Warns of a schedule that runs on a pattern that `store` would now refuse, or read otherwise. */
export function warnOfPatterns(warn: Warn): StartGuard {
  const check = memoize(10_000, (cron, id: string) => {
    const say = (problem: string) =>
      warn(`Schedule ${show(id)} goes on as it was stored. ${problem}`);
    const today = parseCron(cron, 'cron', ({ message }) => say(message));
    if (today !== cron.toUpperCase() && !cron.startsWith('@')) {
      say(`Its pattern ${show(cron)} runs on all days. Store it again for ${show(today)}.`);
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
