// Draws the parts of a plan that fail, retry, time out, branch and undo.

/** Draws a step. Its `script` says what its first tries do, and every later try succeeds. */
export function drawStep(random, uses, failureShare = 0.3) {
  const step = { kind: 'step', takes: random.oneOf(0, 0, 5, 300, 2_500) };
  if (random.chance(0.4)) step.retry = { attempts: random.between(1, 3) };
  if (random.chance(0.25)) step.timeout = random.oneOf(1_000, 4_000);
  // Such a step goes on after a timeout or a cancel, and so has an effect that comes late.
  if (random.chance(0.2)) step.ignoresSignal = true;
  step.script = drawTries(random, uses, failureShare, Boolean(step.retry));
  if (random.chance(0.7)) {
    const takes = random.oneOf(0, 0, 5, 300, 2_500);
    step.undo = { takes, script: drawTries(random, uses, 0.3, true) };
  }
  return step;
}

function drawTries(random, uses, failureShare, isRetried) {
  if (!random.chance(failureShare)) return [];
  const mishaps = ['fail', 'fail', 'fail', 'fail', 'snooze', 'die', 'hang'];
  if (uses.holds && isRetried) mishaps.push('hold');
  if (uses.crashes) mishaps.push('kill');
  const first = random.oneOf(...mishaps);
  // The same mishap three times uses up all the tries of a step, or the attempts of its message.
  if (first !== 'hold' && random.chance(0.25)) return [first, first, first];
  return [first, ...random.list(random.between(0, 1), () => random.oneOf(...mishaps))];
}

/** The handler runs the first of the `branches` if `step` finishes, and the second if it fails. */
export function drawCatch(random, uses) {
  const branches = random.list(2, () => drawStep(random, uses));
  return { kind: 'catch', step: drawStep(random, uses, 0.8), branches };
}

/**
 * The handler runs the branch of the winner. A sleep that has lost stays open, and there is one
 * wait at a time, so only the last part of a plan races with a sleep or leaves its loser running.
 */
export function drawRace(random, uses, isLast) {
  const sleep = { kind: 'sleep', lasts: random.oneOf(200, 1_000, 20_000) };
  const rival = isLast && random.chance(0.6) ? sleep : drawStep(random, uses, 0.5);
  return {
    kind: 'race',
    method: random.oneOf('race', 'race', 'any'),
    racers: [drawStep(random, uses, 0.5), rival],
    branches: random.list(2, () => drawStep(random, uses)),
    leavesLoser: isLast && (rival === sleep || random.chance(0.5)),
  };
}
