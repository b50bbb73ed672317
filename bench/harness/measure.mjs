import { Unavailable } from '../../test/servers/programs.mjs';
import { contenders } from '../contenders/index.mjs';
import { machine, versions } from '../report/machine.mjs';
import { number } from '../report/tables.mjs';
import { server } from '../servers/index.mjs';
import { progress } from './progress.mjs';
import { Trial } from './trial.mjs';

/** Runs a scenario's contenders in turn, saving after each run. Gives whether all runs passed. */
export async function measure(scenario, options, results) {
  const rows = new Map();
  for (const contender of scenario.contenders) {
    if (!options.contenders.includes(contender)) continue;
    try {
      rows.set(contender, await emptyRow(contender, options));
    } catch (error) {
      if (!(error instanceof Unavailable)) throw error;
      progress(`${scenario.name}, ${contender}: left out. ${error.message}`);
    }
  }

  const runs = scenario.once ? 1 : options.runs;
  for (let run = 1; run <= runs; run++) {
    for (const [contender, row] of rows) {
      const name = `${scenario.name}-${contender}-${run}`;
      const outcome = await runOnce(scenario, new Trial({ name, contender, options }), row);
      progress(`${scenario.name} ${run}/${runs}, ${contender}: ${outcome}`);
      results.save(scenario, contender, row);
    }
  }
  return [...rows.values()].every((row) => row.errors.length === 0);
}

async function emptyRow(contender, { scale }) {
  const { adapter, server: name } = contenders[contender];
  return {
    scale,
    at: new Date().toISOString(),
    machine: machine(),
    versions: [...versions(adapter), (await server(name)).version],
    runs: [],
    errors: [],
  };
}

/** Adds the run to `row`, and describes it. */
async function runOnce(scenario, trial, row) {
  try {
    const result = await scenario.run(trial);
    const names = Object.keys(scenario.figures).filter((name) => result[name] !== undefined);
    row.size = result.size;
    row.runs.push(Object.fromEntries(names.map((name) => [name, result[name]])));
    return names.map((name) => `${name} ${number(result[name])}`).join(', ');
  } catch (error) {
    row.errors.push(error.message.split('\n')[0]);
    return `FAILED. ${error.message}`;
  } finally {
    await trial.end();
  }
}
