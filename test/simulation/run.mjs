// npm run simulate -- [--seeds N] [--from SEED] [--seed SEED] [--backend memory|mongo|postgres]
// See docs/simulation.md for the other options.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { BACKENDS } from './machine/backends.mjs';
import { loadLibrary } from './machine/library.mjs';
import { drawScenario } from './scenario/scenario.mjs';
import { shrink } from './scenario/shrink.mjs';
import { Simulation } from './simulation.mjs';
import { drawTrickle } from './trickle/scenario.mjs';
import { TrickleSimulation } from './trickle/simulation.mjs';

const { values: options } = parseArgs({
  options: {
    seeds: { type: 'string', default: '200' },
    from: { type: 'string', default: '1' },
    seed: { type: 'string' },
    backend: { type: 'string', default: 'memory' },
    source: { type: 'string', default: fileURLToPath(new URL('../../src', import.meta.url)) },
    ignore: { type: 'string', multiple: true, default: [] },
    'keep-going': { type: 'boolean' },
    trickle: { type: 'boolean' },
    trace: { type: 'boolean' },
    digests: { type: 'boolean' },
  },
});

function refuse(problem) {
  console.error(problem);
  process.exit(2);
}

function wholeNumber(name) {
  if (/^[1-9]\d*$/.test(options[name])) return Number(options[name]);
  return refuse(`--${name} must be a whole number from 1; got "${options[name]}".`);
}

const first = wholeNumber(options.seed === undefined ? 'from' : 'seed');
const count = options.seed === undefined ? wholeNumber('seeds') : 1;
if (!Object.hasOwn(BACKENDS, options.backend)) {
  refuse(`--backend must be one of ${Object.keys(BACKENDS).join(', ')}; got "${options.backend}".`);
}

const { fake, real } = await loadLibrary(resolve(options.source));
const backend = await BACKENDS[options.backend](real);

const hasSagas = 'cancel' in fake.PitstopService.prototype;
const hasAdditions = 'purge' in fake.PitstopService.prototype;

let running;
process.on('unhandledRejection', (error) => running.fail('no unhandled error', error?.stack));

function simulate(scenario, print) {
  const { createStore } = backend;
  const Kind = scenario.trickle ? TrickleSimulation : Simulation;
  running = new Kind(scenario, {
    library: fake,
    createStore,
    print,
    ignored: options.ignore,
  });
  return running.run();
}

async function explain(scenario, { check }) {
  const stillFails = async (smaller) => (await simulate(smaller)).failure?.check === check;
  const smallest = await shrink(scenario, stillFails);
  const { uses, topics, ...settings } = smallest.world;
  console.log('It shrinks to this world and these events:');
  for (const line of [settings, ...topics, ...smallest.events]) console.log(JSON.stringify(line));
  const { failure } = await simulate(smallest, options.trace ? console.log : undefined);
  console.log(
    failure?.details ?? 'This time it passed. Runs on a server can differ from each other.',
  );
}

let passed = 0;
let failed = 0;
try {
  for (let seed = first; seed < first + count; seed++) {
    const scenario = options.trickle
      ? drawTrickle(seed)
      : drawScenario(seed, { hasSagas, hasAdditions });
    const { failure, digest } = await simulate(scenario);
    if (options.digests) console.log(`Seed ${seed}: ${digest}`);
    if (!failure) {
      passed++;
      continue;
    }
    failed++;
    console.log(`Seed ${seed} fails the check "${failure.check}". ${failure.details}`);
    if (options['keep-going']) continue;
    await explain(scenario, failure);
    break;
  }
} finally {
  await backend.stop();
}
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
