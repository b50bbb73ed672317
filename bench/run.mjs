/** The benchmark's entry. README.md in this folder has the flags and the method. */
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildRelease, PREVIOUS_RELEASE } from '../scripts/released.mjs';
import { built, ROOT } from './harness/build.mjs';
import { measure } from './harness/measure.mjs';
import { readOptions } from './harness/options.mjs';
import { progress } from './harness/progress.mjs';
import { chart } from './report/chart.mjs';
import { Results } from './report/results.mjs';
import { report } from './report/tables.mjs';
import { inRunningOrder } from './scenarios/index.mjs';

async function main() {
  const options = readOptions();
  const results = new Results(options.results);
  let passed = true;

  if (!options.report) {
    checkInstalled(options);
    if (options.contenders.some((name) => name.startsWith('released'))) {
      await buildRelease(PREVIOUS_RELEASE);
    }
    for (const scenario of inRunningOrder(options.scenarios)) {
      passed = (await measure(scenario, options, results)) && passed;
    }
  }
  await new Promise((written) => process.stdout.write(`\n${report(results)}\n`, written));

  if (options.chart || (options.full && passed)) {
    writeFileSync(join(ROOT, 'docs/benchmark.svg'), chart(results));
    progress('drew docs/benchmark.svg');
  }
  return passed;
}

function checkInstalled({ contenders }) {
  if (!existsSync(join(ROOT, 'bench/node_modules'))) {
    throw new Error('The peers are not installed. Run: npm ci --prefix bench');
  }
  const entry = fileURLToPath(built('index.js'));
  if (contenders.some((name) => name.startsWith('pitstop')) && !existsSync(entry)) {
    throw new Error(`${entry} is missing. Run: npm run build`);
  }
}

// Exiting is what ends the servers.
try {
  process.exit((await main()) ? 0 : 1);
} catch (error) {
  console.error(error?.message ?? error);
  process.exit(2);
}
