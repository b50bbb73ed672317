// node run.mjs [--seeds N] [--from SEED] [--sample N] [--backend memory|sqlite|postgres|mongo]
// Runs each seed's program with no fault, and again with a crash or a cancel at each of its points.
// `--sample` keeps that many of those runs for each seed, and `--source` names another `src`.
// `--from SEED --faults crash@7,cancelHere@9` repeats one run, and prints its program and its log.
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { loadLibrary } from '../../../simulation/machine/library.mjs';
import { problemsOf } from './checks/check.mjs';
import { parseFaults, planFaults, showFaults } from './faults.mjs';
import { ProgramRun } from './program-run.mjs';
import { drawProgram } from './program.mjs';
import { STORES } from './stores.mjs';

const { values: options } = parseArgs({
  options: {
    seeds: { type: 'string', default: '1' },
    from: { type: 'string', default: '1' },
    sample: { type: 'string' },
    faults: { type: 'string' },
    backend: { type: 'string', default: 'memory' },
    source: { type: 'string', default: fileURLToPath(new URL('../../../../src', import.meta.url)) },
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

const [first, seeds] = [wholeNumber('from'), wholeNumber('seeds')];
const sample = options.sample === undefined ? undefined : wholeNumber('sample');
if (!Object.hasOwn(STORES, options.backend)) {
  refuse(`--backend must be one of ${Object.keys(STORES).join(', ')}; got "${options.backend}".`);
}

const { fake, real } = await loadLibrary(resolve(options.source));
const setting = { library: fake, store: await STORES[options.backend](real) };
const counts = { crashes: 0, cancels: 0, combinations: 0, failed: 0 };

let running;
process.on('unhandledRejection', (error) => running.fail(`Unhandled: ${error?.stack}`));

function runWith(program, faults) {
  running = new ProgramRun(setting, program, faults);
  return running.run();
}

function printLog({ program, log, deaths }) {
  console.log(JSON.stringify(program));
  const isDetail = (key) => ['plan', 'facts', 'deliveryKey', 'endIndex'].includes(key);
  for (const event of log) {
    const fields = Object.entries(event).filter(([key]) => !isDetail(key));
    console.log(fields.map(([key, value]) => `${key}=${JSON.stringify(value)}`).join(' '));
  }
  for (const [path, error] of deaths) console.log(`${path} is dead: ${error}`);
}

/** Stops at the first run of the seed that fails, as the next ones mostly fail in the same way. */
async function explore(seed) {
  const program = drawProgram(seed);
  const clean = await runWith(program, []);
  const plans =
    options.faults === undefined
      ? [[], ...planFaults(seed, clean.points.length, sample)]
      : [parseFaults(options.faults)];
  for (const faults of plans) {
    const run = faults.length === 0 ? clean : await runWith(program, faults);
    if (faults.length > 1) counts.combinations++;
    if (faults.length === 1) counts[faults[0].does === 'crash' ? 'crashes' : 'cancels']++;
    if (options.faults !== undefined) printLog(run);
    const problems = problemsOf(run, clean);
    if (problems.length === 0) continue;
    counts.failed++;
    console.log(`--from ${seed} --faults=${showFaults(faults)} fails. ${problems.join(' ')}`);
    return;
  }
}

try {
  for (let seed = first; seed < first + seeds; seed++) await explore(seed);
} finally {
  await setting.store.close();
}
const { crashes, cancels, combinations, failed } = counts;
console.log(
  `${seeds} seeds, ${crashes} crashes, ${cancels} cancels, ${combinations} combinations: ${failed} failed`,
);
process.exitCode = failed > 0 ? 1 : 0;
