// Checks that all calls of a handler take one path, and that no step runs more often than it may.

/** Once a step has run on the strength of a fact, every later call must learn the same. */
export function* checkOnePath({ events }) {
  const actedOn = new Map();
  for (const { kind, name, facts, forgotten } of events) {
    if (kind === 'call') for (const each of forgotten) actedOn.delete(each);
    if (kind !== 'step') continue;
    for (const fact of facts) {
      const earlier = actedOn.get(fact.name) ?? fact.value;
      if (earlier !== fact.value) {
        yield `${name} ran after ${fact.name} gave "${fact.value}", and another step after "${earlier}".`;
      }
      actedOn.set(fact.name, fact.value);
    }
  }
}

export function* checkRepeats(story) {
  const keys = new Set();
  for (const kind of ['step', 'undo']) {
    for (const name of story.stepNames) {
      const tries = story.of(kind, name);
      if (tries.length === 0) continue;
      if (keys.has(tries[0].deliveryKey)) yield `The ${kind} ${name} shares its delivery key.`;
      keys.add(tries[0].deliveryKey);
      for (let index = 1; index < tries.length; index++) {
        const problem = whyNoRepeat(story, tries[index - 1], tries[index]);
        if (problem) yield `The ${kind} ${name} ran again ${problem}.`;
      }
    }
  }
}

function whyNoRepeat(story, earlier, later) {
  const { kind, name, plan, end } = earlier;
  if (later.deliveryKey !== earlier.deliveryKey) return 'with another delivery key';
  const isBetween = ({ index }) => index > earlier.index && index < later.index;
  const hasCrashed = story.hasCrashBetween(earlier.index, later.index);
  if (end === 'done') {
    const isSeen = kind === 'step' && story.of('fact', name).some(isBetween);
    return hasCrashed && !isSeen ? undefined : 'after it had finished';
  }
  if (hasCrashed) return undefined;
  if (!end && earlier.plans !== 'hangs') return 'while it was running';
  // Cancelling a dead message runs its failed undos again.
  if (kind === 'undo') return undefined;
  if (plan.attempts) {
    // A handler that throws or snoozes need not wait for a try, but it may not give tries back.
    const isNext = later.attempt === earlier.attempt + 1 && later.attempt <= plan.attempts;
    return isNext && earlier.plans !== 'fatal' ? undefined : `as attempt ${later.attempt}`;
  }
  if (earlier.plans === 'fatal') return 'after a final failure';
  // A failure that came after the handler's end fails the call, without a throw of the handler.
  const hasEnded = [...story.of('throw'), ...story.of('return')].some(
    ({ index }) => index < later.index,
  );
  return hasEnded ? undefined : 'although the handler had not thrown';
}
