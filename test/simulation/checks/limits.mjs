// The checks of `perTopic`, `perKey` and `setLimits`. A `key` of `undefined` means the whole topic.
import { isDeepStrictEqual } from 'node:util';
import { ANY_TROUBLE, STORAGE_TROUBLE } from '../model.mjs';
import { LATE_WRITE, mayBeRemoved, purgesOfKey } from './rules.mjs';

/** Every process follows an override within this time, or within `troubled` after a fault. */
const TAKES_EFFECT = { usual: 5_000, troubled: 30_000 };
/** A start is counted just before the handler is called. */
export const CALL_DELAY = 50;
/** No rate of a scenario has a longer period. */
const LONGEST_PERIOD = 60_000;

const NO_OVERRIDE = { limits: null, answeredAt: -Infinity, isConfirmed: true };

/** Gives the overrides that may have been stored at any time since `since`. `null` is none. */
function overridesSince(model, topic, key, since) {
  const calls = model.calls.filter(
    (call) => call.kind === 'setLimits' && call.topic === topic && call.key === key,
  );
  calls.push(...purgesOfKey(model, key).map((call) => ({ ...call, limits: null })));
  const isReplaced = ({ answeredAt, isConfirmed }) =>
    calls.some(
      (later) =>
        later.isConfirmed &&
        later.answeredAt < since &&
        later.calledAt > answeredAt + (isConfirmed ? 0 : LATE_WRITE),
    );
  return [NO_OVERRIDE, ...calls].filter((call) => !isReplaced(call)).map(({ limits }) => limits);
}

/** Gives the limits that a process with any of these options may have followed since `time`. */
export function limitsSince({ model }, topic, key, time, optionsList) {
  const isTroubled = model.wasTroubled(ANY_TROUBLE, time - TAKES_EFFECT.usual);
  const since = time - (isTroubled ? TAKES_EFFECT.troubled : TAKES_EFFECT.usual);
  return overridesSince(model, topic, key, since).flatMap((override) =>
    optionsList.map((options) => ({
      ...(key === undefined ? options.perTopic : options.perKey),
      ...override,
    })),
  );
}

export function checkLimits(simulation, run) {
  checkConcurrency(simulation, run, undefined, 'topic concurrency');
  checkRate(simulation, run, undefined, 'rate');
  if (run.key === undefined) return;
  checkConcurrency(simulation, run, run.key, 'key concurrency');
  checkRate(simulation, run, run.key, 'key rate');
}

function runsOf(model, topic, key) {
  return model.runs.filter(
    (run) => run.topic === topic && !run.isRepeat && (key === undefined || run.key === key),
  );
}

function failIfMore(simulation, check, runs, limit) {
  if (runs.length <= limit) return;
  const names = runs.map(({ items }) => items[0].message.name).join(', ');
  simulation.fail(check, `These pass the limit of ${limit}: ${names}.`);
}

/** After a limit is lowered, nothing starts until so few are running. */
function checkConcurrency(simulation, { topic }, key, check) {
  const { model, now } = simulation;
  const open = runsOf(model, topic, key).filter(({ endedAt }) => endedAt === Infinity);
  // A process that cannot renew its leases may overlap with the next holder until it notices.
  if (model.wasTroubled(STORAGE_TROUBLE, open[0].startedAt)) return;
  // While a deploy is under way, the highest limit among the processes wins.
  const options = open.map((run) => run.options);
  const limits = limitsSince(simulation, topic, key, now, options);
  failIfMore(
    simulation,
    check,
    open,
    Math.max(...limits.map((each) => each.concurrency ?? Infinity)),
  );
}

/**
 * An earlier start counts against this one if every rate that may have been in force since then
 * still counts it. Their number must be within the highest `max` that may be in force now.
 */
function checkRate(simulation, { topic, options }, key, check) {
  const { model, fleet, now } = simulation;
  const ratesSince = (time) => {
    const deployed = fleet.optionsSince(topic, time - TAKES_EFFECT.usual);
    return limitsSince(simulation, topic, key, time, deployed).map(({ rate }) => rate);
  };
  const current = ratesSince(now);
  if (current.includes(undefined)) return;
  const purgedAt = Math.max(...purgesOfKey(model, key).map(({ answeredAt }) => answeredAt));
  if (purgedAt >= now - CALL_DELAY) return;
  const counted = runsOf(model, topic, key).filter(
    ({ startedAt }) =>
      startedAt > Math.max(now - LONGEST_PERIOD, purgedAt + CALL_DELAY) &&
      ratesSince(startedAt).every((rate) => rate && startedAt > now - rate.per + CALL_DELAY),
  );
  // Such a handler is called only after a request, which comes after its start is counted.
  const isCalledLate = options.steps || options.transactional;
  if (isCalledLate && model.wasTroubled(STORAGE_TROUBLE, counted[0].startedAt)) return;
  failIfMore(simulation, check, counted, Math.max(...current.map(({ max }) => max)));
}

/** Only `setLimits` changes an override: no boot, deploy or sweep does. */
export function checkOverride(simulation, { topic, key, calledAt, result }) {
  const stored = JSON.parse(JSON.stringify(result?.limits ?? null));
  const expected = overridesSince(simulation.model, topic, key, calledAt);
  if (expected.some((limits) => isDeepStrictEqual(limits, stored))) return;
  simulation.fail('overrides stay', `${topic} ${key} has the limits ${JSON.stringify(stored)}.`);
}

/** The jobs that were running at a `setLimits` are not aborted for it. */
export function checkRunsGoOn(simulation, { topic, calledAt }) {
  const { model, scheduler } = simulation;
  const isAborted = ({ process, items: [{ message, context }] }) =>
    context.signal.aborted &&
    context.signal.reason?.code !== 'PITSTOP_TIMEOUT' &&
    process.isUp &&
    !mayBeRemoved(model, model.messages.get(message.name));
  const open = runsOf(model, topic).filter(
    ({ options, startedAt, endedAt }) =>
      !options.steps && startedAt < calledAt && endedAt >= calledAt,
  );
  scheduler.outside(TAKES_EFFECT.usual, () => {
    const aborted = open.find(isAborted);
    if (!aborted || model.wasTroubled(ANY_TROUBLE, aborted.startedAt)) return;
    simulation.fail('runs go on', `${aborted.items[0].message.name} was aborted by setLimits.`);
  });
}
