import { checkStored } from './deliveries.mjs';
import { meter } from './cost.mjs';

const DAY = 24 * 60 * 60_000;

/**
 * Runs a task of `child/storing.mjs` on a fresh database, `passes` times over, after a warm-up on
 * a tenth as many in another. Gives each pass's `value` and cost.
 */
export async function timeStores(trial, child, task, work, passes = 1) {
  const measure = async (count) => {
    const results = [];
    const database = await trial.database();
    const { knownIds, context } = work;
    await child.call('open', { uri: database.uri, producer: true, knownIds, context });
    while (results.length < passes) {
      const costOf = await meter([child], database);
      const value = await child.call(task, { ...work, count, at: Date.now() + DAY });
      results.push({ value, ...(await costOf(count)) });
      await checkStored(child, count);
    }
    await child.call('close');
    return results;
  };
  await measure(Math.ceil(work.count / 10));
  return measure(work.count);
}
