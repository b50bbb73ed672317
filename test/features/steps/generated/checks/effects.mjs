// Checks that a run with crashes has the effects of the run that had none.
import { Story } from './story.mjs';

export function* checkSameEffects(run, clean) {
  const [own, expected] = [run, clean].map(Story.allOf);
  if (own.some((story) => mayDiffer(story, expected))) return;
  const [actual, wanted] = [own, expected].map((stories) => new Set(stories.flatMap(effectsOf)));
  for (const effect of wanted) if (!actual.has(effect)) yield `A crash lost this: ${effect}.`;
  for (const effect of actual) if (!wanted.has(effect)) yield `A crash added this: ${effect}.`;
}

/**
 * A message that dies does not wait for the lanes that have lost a race, so how far those and
 * their children get is a matter of time.
 */
function effectsOf(story) {
  const { path, death, run } = story;
  if ([...run.deaths.keys()].some((dead) => path.startsWith(`${dead}/`))) return [];
  const isDead = death !== undefined;
  const finished = story.steps.filter((step) => step.end === 'done' && !(isDead && step.isInGroup));
  return [`${path} ${isDead ? 'died' : 'ended'}`, ...finished.map(({ name }) => `${path} ${name}`)];
}

/** Whether a message has parted from its twin in the clean run at a point where it may. */
function mayDiffer(story, expected) {
  const twin = expected.find(({ path }) => path === story.path);
  if (!twin) return false;
  // A handler that acts on a failure and then throws is told that it may take the other branch.
  if (story.hasForgottenPath || twin.hasForgottenPath) return true;
  return story.of('fact').some((fact) => isNew(fact, twin) && isOpenQuestion(story, fact));
}

function isNew({ name, value, about }, twin) {
  const last = twin.of('fact', name).at(-1);
  return last !== undefined && (about === 'result' ? last.about !== about : last.value !== value);
}

/** A crash may change only a race or a failure that had begun, and that no step had acted on. */
function isOpenQuestion(story, { name }) {
  const [group] = story.of('group', name);
  const [step] = story.of('step', name);
  if (group?.isClose) return true;
  // The number of its tries decides how a step without `retry` ends, and a crash adds one.
  const begun = group ?? (step?.plan.attempts ? undefined : step);
  const acted = story.steps.find(({ facts }) => facts.some((fact) => fact.name === name));
  return begun !== undefined && story.hasCrashBetween(begun.index, acted?.index);
}
