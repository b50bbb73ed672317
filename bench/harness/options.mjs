import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { contenders } from '../contenders/index.mjs';
import { scenarios } from '../scenarios/index.mjs';
import { ROOT } from './build.mjs';

const [text, flag] = [{ type: 'string' }, { type: 'boolean' }];

/** Throws on a wrong flag, saying what it takes. */
export function readOptions() {
  const { values } = parseArgs({
    options: {
      only: text,
      contenders: text,
      runs: text,
      scale: text,
      profile: text,
      results: text,
      report: flag,
      chart: flag,
    },
  });
  const [runs, scale] = [Number(values.runs ?? 3), Number(values.scale ?? 1)];
  if (!Number.isInteger(runs) || runs < 1) throw new Error('--runs takes a whole number from 1');
  if (!Number.isFinite(scale) || scale <= 0) throw new Error('--scale takes a number above 0');
  const names = scenarios.map((scenario) => scenario.name);
  const only = choose('--only', values.only, names);
  return {
    scenarios: scenarios.filter((scenario) => only.includes(scenario.name)),
    contenders: choose('--contenders', values.contenders, Object.keys(contenders)),
    runs,
    scale,
    profile: values.profile && resolve(values.profile),
    results: resolve(values.results ?? join(ROOT, 'bench/results/results.json')),
    report: values.report,
    chart: values.chart,
    full: Object.keys(values).length === 0,
  };
}

function choose(name, list, known) {
  const chosen = list?.split(',') ?? known;
  const unknown = chosen.find((item) => !known.includes(item));
  if (unknown === undefined) return chosen;
  throw new Error(`${name} does not know "${unknown}". It takes: ${known.join(', ')}`);
}
