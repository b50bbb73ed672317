import { checkSameEffects } from './effects.mjs';
import { checkOnePath, checkRepeats } from './path.mjs';
import { Story } from './story.mjs';
import { checkCancel, checkUndos } from './undos.mjs';

const CHECKS = [checkOnePath, checkRepeats, checkUndos, checkCancel];

/** Returns what is wrong with a run. `clean` is the run of the same program with no fault. */
export function problemsOf(run, clean) {
  const problems = [...run.problems];
  for (const story of Story.allOf(run)) {
    for (const check of CHECKS) {
      for (const problem of check(story)) problems.push(`${story.path}: ${problem}`);
    }
  }
  if (run.faults.every(({ does }) => does === 'crash')) {
    problems.push(...checkSameEffects(run, clean));
  }
  return problems;
}
