// npm run test:faults -- [--quick] [--backend mongo|postgres] [--only RUN] [--seed TEXT] [--keep]
// The seed fixes the messages and the order of the faults; how they interleave is up to the machine.
// PITSTOP_BUILD names a build to test in place of dist. The history of a run that fails is left
// in a folder; with --keep, that of every run.
import { parseArgs } from 'node:util';
import { check } from './check/index.mjs';
import { keep, temporaryFolder } from './harness/owned.mjs';
import { startPostgres } from './harness/postgres.mjs';
import { startReplicaSet } from './harness/replica-set.mjs';
import { runTrial } from './harness/trial.mjs';
import { inTime } from './harness/wait.mjs';
import { readHistory } from './history.mjs';
import { choosePlans } from './plans.mjs';
import { listViolations, toMarkdown } from './report.mjs';

const SERVERS = { mongo: startReplicaSet, postgres: startPostgres };

const { plans, seed, keepAll } = readArguments();
const results = [];
let passed = 0;

for (const [backend, start] of Object.entries(SERVERS)) {
  const own = plans.filter((plan) => plan.backend === backend);
  if (own.length === 0) continue;
  try {
    const server = await inTime(`${backend} to start`, start(), 5 * 60_000);
    console.log(`${server.description}; seed ${seed}`);
    for (const plan of own) if (await passes(plan, server)) passed++;
    await inTime(`${backend} to stop`, server.dispose());
  } catch (error) {
    // The servers are in no known state, so the runs that are left count as failed.
    console.error(error);
    break;
  }
}

if (results.length > 0) console.log(`\n${toMarkdown(results)}\n`);
console.log(`${passed} passed, ${plans.length - passed} failed`);
process.exit(passed === plans.length ? 0 : 1);

async function passes(plan, server) {
  const [folder, began] = [temporaryFolder(plan.name), Date.now()];
  let ok = false;
  try {
    await runTrial(plan, { server, seed, folder });
    const result = { plan, took: Date.now() - began, ...check(readHistory(folder)) };
    results.push(result);

    const { violations } = result;
    const found = listViolations(violations);
    ok = plan.unfenced
      ? violations.lost.length + violations.twoHolders.length > 0
      : found.length === 0;
    const aim = plan.unfenced ? ': the checker must catch a storage without fencing' : '';
    console.log(`${ok ? 'ok' : 'FAILED'} ${plan.name}${aim}`);
    for (const line of ok ? found.slice(0, 1) : found) console.log(`  ${line}`);
    return ok;
  } finally {
    if (!ok || keepAll) {
      keep(folder);
      console.log(`The history of the ${plan.name} run is in ${folder}`);
    }
  }
}

function readArguments() {
  const [flag, text] = [{ type: 'boolean' }, { type: 'string' }];
  const options = { quick: flag, keep: flag, backend: text, only: text, seed: text };
  try {
    const { only, seed = '1', keep: keepAll, ...choice } = parseArgs({ options }).values;
    const offered = choosePlans(choice);
    if (offered.length === 0)
      throw new Error(`--backend takes ${Object.keys(SERVERS).join(' or ')}.`);
    const plans = offered.filter(({ name }) => only === undefined || name === only);
    if (plans.length === 0)
      throw new Error(`--only takes one of: ${offered.map(({ name }) => name).join(', ')}.`);
    return { plans, seed, keepAll };
  } catch (error) {
    console.error(error.message);
    process.exit(2);
  }
}
