// A story is all that a producer does with one id: its topic, and steps that each come `after` so
// many milliseconds. A step removes the message, or stores it `dueIn` so many milliseconds.

/** Outlasts a lease, and is never changed: what the harness waits for to strike mid-handler. */
export function longStory(lockTime) {
  return { topic: 'long', steps: [{ after: 0, dueIn: 0, message: { takes: lockTime + 500 } }] };
}

export const PLAIN_STORY = {
  topic: 'quick',
  steps: [{ after: 0, dueIn: 0, message: { takes: 0 } }],
};

/** More than the limits let through at once. */
export function limitedStories({ between }) {
  return Array.from({ length: 12 }, () => ({
    topic: 'limited',
    steps: [{ after: 0, dueIn: 0, message: { takes: between(0, 300) } }],
  }));
}

export function drawStory(random) {
  const { chance, between } = random;
  const oneOff = (takes) => ({
    dueIn: chance(0.3) ? 0 : between(1, 1_500),
    message: { takes, failsOnce: chance(0.02) },
  });
  // Its own interval for each revision, as storing an unchanged schedule replaces nothing.
  const series = (revision) => ({
    ...oneOff(between(0, 30)),
    every: 1_000 + revision,
    occurrences: between(2, 4),
  });

  if (chance(0.01)) return changing(random, 'series', 0.4, series);
  if (chance(0.03)) return changing(random, 'slow', 0.4, () => oneOff(between(100, 600)));
  if (chance(0.03)) return changing(random, 'counted', 0, () => oneOff(between(0, 100)));
  if (chance(0.15)) {
    const step = { ...oneOff(between(0, 40)), after: 0, dueIn: 0, options: { key: between(1, 8) } };
    return { topic: 'keyed', steps: [step] };
  }
  if (chance(0.1)) return changing(random, 'batched', 0.15, () => oneOff(0));
  if (chance(0.03)) {
    return { topic: 'quick', steps: [{ ...oneOff(0), after: 0, options: { oncePer: '1h' } }] };
  }
  if (chance(0.05)) {
    const terms = () => ({ jitter: between(0, 300), maxWait: 1_000, expiresAfter: '1h' });
    return changing(random, 'quick', 0.5, () => ({ ...oneOff(0), options: terms() }));
  }
  const priority = () => chance(0.1) && { options: { priority: chance(0.5) ? 'high' : 'low' } };
  return changing(random, 'quick', 0.15, () => ({ ...oneOff(0), ...priority() }));
}

/** Each change is aimed near the delivery of what it changes, to race with its claim and ack. */
function changing({ chance, between }, topic, changeRate, drawStore) {
  let stored = { after: 0, ...drawStore(0) };
  const steps = [stored];
  while (steps.length < 4 && chance(changeRate)) {
    const { dueIn, message, every = 0 } = stored;
    const after = Math.max(0, dueIn + between(-100, message.takes + 2 * every + 20));
    const remove = !steps.at(-1).remove && chance(0.4);
    if (!remove) stored = { after, ...drawStore(steps.length) };
    steps.push(remove ? { after, remove } : stored);
  }
  return { topic, steps };
}
