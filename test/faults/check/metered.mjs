import { METERED } from '../plans.mjs';
import { holds } from './keys.mjs';
import { JITTER } from './limits.mjs';

/** Every process follows an override within this time. */
const TAKES_EFFECT = 5_000;

/** Neither a key nor the whole topic has more starts in a period than its rate of that time. */
export function overRate({ messages, overrides }) {
  const runs = messages
    .filter(({ writes }) => writes[0]?.topic === METERED.topic)
    .flatMap(({ writes, runs }) =>
      runs.filter(holds).map((run) => ({ ...run, key: writes[0].key })),
    )
    .sort((a, b) => a.at - b.at);
  return [undefined, ...new Set(runs.map(({ key }) => key))].flatMap((key) => {
    const own = runs.filter((run) => key === undefined || run.key === key);
    const changes = overrides.filter((event) => event.type === 'limits' && event.key === key);
    const declared = key === undefined ? Infinity : METERED.max;
    return own.flatMap((run, index) => {
      const since = run.lease.began - METERED.per - TAKES_EFFECT;
      const max = Math.max(...maxesBetween(changes, since, run.at).map((each) => each ?? declared));
      const span = run.at - (own[index - max]?.at ?? -Infinity);
      if (span >= METERED.per - JITTER) return [];
      return `${run.id} made ${max + 1} starts of ${key ?? 'the topic'} in ${span} ms`;
    });
  });
}

/** An override is read as it was last set, whichever processes have booted since. */
export function changedOverrides({ overrides }) {
  const latest = new Map();
  return overrides.flatMap(({ type, key, max }) => {
    if (type === 'limits') latest.set(key, max);
    const expected = latest.get(key) ?? null;
    return max === expected ? [] : `${key ?? 'the topic'} was set to ${expected}, and had ${max}`;
  });
}

/** Gives each `max` that may have been stored between two times. `null` means no override. */
function maxesBetween(changes, from, to) {
  const before = changes.findLast(({ at }) => at < from);
  const during = changes.filter(({ began, at }) => at >= from && began <= to);
  return [before?.max ?? null, ...during.map(({ max }) => max)];
}
