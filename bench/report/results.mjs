import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { median } from '../harness/statistics.mjs';

/** The saved runs: a row `{ size, scale, at, machine, versions, runs, errors }` each. */
export class Results {
  #file;
  #rows;

  constructor(file) {
    this.#file = file;
    this.#rows = existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : {};
  }

  row(scenario, contender) {
    return this.#rows[scenario.name]?.[contender];
  }

  save(scenario, contender, row) {
    (this.#rows[scenario.name] ??= {})[contender] = row;
    mkdirSync(dirname(this.#file), { recursive: true });
    writeFileSync(`${this.#file}.new`, JSON.stringify(this.#rows, null, 2));
    renameSync(`${this.#file}.new`, this.#file);
  }

  /** The median of the runs. `NaN` if it was not measured, or if any run failed. */
  figure(scenario, name, contender) {
    const values = this.values(scenario, name, contender);
    return scenario.worst?.includes(name) ? Math.max(...values) : median(values);
  }

  /** One for each run. */
  values(scenario, name, contender) {
    const row = this.row(scenario, contender);
    return !row || row.errors.length > 0 ? [NaN] : row.runs.map((run) => run[name] ?? NaN);
  }
}
