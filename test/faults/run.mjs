// npm run test:faults -- [--quick] [--backend mongo|sharded|postgres] [--only RUN] [--seed TEXT]
//                        [--parts N] [--keep]
// The seed fixes the messages and the order of the faults; how they interleave is up to the machine.
// PITSTOP_BUILD names a build to test in place of dist. The history of a run that fails is left
// in a folder; with --keep, that of every run.
import { parseArgs } from 'node:util';
import { buildRelease, PREVIOUS_RELEASE } from '../../scripts/released.mjs';
import { keep, preferMemory, removeFolder, temporaryFolder } from '../servers/owned.mjs';
import { inTime } from '../servers/wait.mjs';
import { check } from './check/index.mjs';
import { startShardedCluster } from './harness/cluster.mjs';
import { startPostgres } from './harness/postgres.mjs';
import { startReplicaSet } from './harness/replica-set.mjs';
import { runTrial } from './harness/trial.mjs';
import { readHistory } from './history.mjs';
import { addUp, recall, remember, toParts } from './parts.mjs';
import { choosePlans } from './plans.mjs';
import { listViolations, titleOf, toMarkdown } from './report.mjs';
import { passesTakeOver } from './take-over.mjs';

const SERVERS = { mongo: startReplicaSet, sharded: startShardedCluster, postgres: startPostgres };

const { plans, keepAll } = readArguments();
preferMemory();
const results = [];
let passed = 0;
let current;

if (plans.some(({ faults }) => faults.includes('upgrade'))) await buildRelease(PREVIOUS_RELEASE);
try {
  for (const plan of plans) {
    const earlier = recall(plan);
    if (earlier) results.push(earlier);
    const run = plan.name === 'take-over' ? passesTakeOver : passes;
    if (earlier || (await run(plan, await serverFor(plan)))) passed++;
  }
  await current?.server.dispose();
} catch (error) {
  // The servers are in no known state, so the runs that are left count as failed.
  console.error(error);
}

if (results.length > 0) console.log(`\n${toMarkdown(addUp(results))}\n`);
console.log(`${passed} passed, ${plans.length - passed} failed`);
process.exit(passed === plans.length ? 0 : 1);

/** A part gets servers of its own, so that it is the same whichever parts ran before it. */
async function serverFor({ backend, part }) {
  if (current?.backend === backend && !part) return current.server;
  await current?.server.dispose();
  current = { backend, server: await inTime(`${backend} to start`, SERVERS[backend](), 900_000) };
  console.log(current.server.description);
  return current.server;
}

async function passes(plan, server) {
  const [folder, began] = [temporaryFolder(`faults-${plan.name}`), Date.now()];
  const title = `${titleOf(plan)}, seed ${plan.seed}`;
  let ok = false;
  try {
    // The history of a run that was given up may say why.
    const failure = await runTrial(plan, { server, folder }).catch((error) => error);
    const result = { plan, took: Date.now() - began, ...check(readHistory(folder)) };
    results.push(result);

    const { violations } = result;
    const found = listViolations(violations);
    const caught = violations.lost.length + violations.twoHolders.length > 0;
    ok = !failure && (plan.unfenced ? caught : found.length === 0);
    const aim = plan.unfenced ? ': the checker must catch a storage without fencing' : '';
    console.log(`${ok ? 'ok' : 'FAILED'} ${title}${aim}`);
    for (const line of ok ? found.slice(0, 1) : found) console.log(`  ${line}`);
    if (failure) throw failure;
    if (ok) remember(result);
    return ok;
  } finally {
    if (ok && !keepAll) {
      removeFolder(folder);
    } else {
      keep(folder);
      console.log(`The history of ${title} is in ${folder}`);
    }
  }
}

function readArguments() {
  const [flag, text] = [{ type: 'boolean' }, { type: 'string' }];
  const options = { quick: flag, keep: flag, backend: text, only: text, seed: text, parts: text };
  try {
    const { only, seed = '1', parts, keep: keepAll, ...choice } = parseArgs({ options }).values;
    if (choice.backend !== undefined && !Object.hasOwn(SERVERS, choice.backend)) {
      throw new Error(`--backend takes one of: ${Object.keys(SERVERS).join(', ')}.`);
    }
    if (parts !== undefined && !/^[1-9]\d*$/.test(parts)) throw new Error('--parts takes a count.');
    const offered = choosePlans(choice).map((plan) => ({ ...plan, seed }));
    const plans = offered.filter(({ name }) => only === undefined || name === only);
    if (plans.length === 0) {
      const names = new Set(offered.map(({ name }) => name));
      throw new Error(`--only takes one of: ${[...names].join(', ')}.`);
    }
    const split = (plan) => (parts && plan.name === 'faulty' ? toParts(plan, Number(parts)) : plan);
    return { plans: plans.flatMap(split), keepAll };
  } catch (error) {
    console.error(error.message);
    process.exit(2);
  }
}
