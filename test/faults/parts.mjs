// A long run is made of parts, each with a seed of its own. One that has passed is not run again
// for as long as the build and its plan are the same, so a long run can be resumed.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { BUILD } from './build.mjs';
import { titleOf } from './report.mjs';

const FOLDER = fileURLToPath(new URL('../../.cache/faults', import.meta.url));

export function toParts(plan, count) {
  const build = digestOfBuild();
  return Array.from({ length: count }, (_, index) => {
    const part = index + 1;
    return { ...plan, seed: `${plan.seed}.${part}`, part, build };
  });
}

export function remember(result) {
  if (!result.plan.part) return;
  const path = pathOf(result.plan);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, JSON.stringify(result));
}

export function recall(plan) {
  if (!plan.part || !existsSync(pathOf(plan))) return undefined;
  console.log(`ok ${titleOf(plan)}, seed ${plan.seed}: from ${pathOf(plan)}`);
  return JSON.parse(readFileSync(pathOf(plan), 'utf8'));
}

/** Makes one result of the parts of each run. */
export function addUp(results) {
  const runs = new Map();
  for (const result of results) {
    const title = titleOf(result.plan);
    runs.set(title, runs.has(title) ? add(runs.get(title), result) : result);
  }
  return [...runs.values()];
}

function add(one, other) {
  const each = (field, join) =>
    Object.fromEntries(
      Object.entries(one[field]).map(([key, value]) => [key, join(value, other[field][key])]),
    );
  return {
    plan: one.plan,
    took: one.took + other.took,
    faults: [...one.faults, ...other.faults],
    figures: each('figures', (a, b) => a + b),
    violations: each('violations', (a, b) => [...a, ...b]),
  };
}

function pathOf(plan) {
  return join(FOLDER, `${createHash('sha1').update(JSON.stringify(plan)).digest('hex')}.json`);
}

function digestOfBuild() {
  const [folder, hash] = [join(BUILD, 'esm'), createHash('sha1')];
  const files = readdirSync(folder, { recursive: true }).filter((name) => name.endsWith('.js'));
  for (const name of files.sort()) hash.update(readFileSync(join(folder, name)));
  return hash.digest('hex');
}
