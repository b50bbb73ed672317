import { grantsOf, storeOf } from './model.mjs';

/** A worker drains on SIGTERM, and its own clock decides nothing. */
const HARMLESS = ['terminate', 'upgrade', 'skew'];

/**
 * Every run of an occurrence but its first and its retries, with the `fault` that caused it, or
 * else the `reason` that none did. A transactional handler may run again: its counter is the check.
 */
export function findDuplicates(message, faults) {
  if (message.transactional) return [];
  const latest = new Map();
  return message.runs.flatMap((run) => {
    const occurrence = `${run.revision} ${storeOf(message, run)?.every ? run.dueAt : ''}`;
    const before = latest.get(occurrence);
    latest.set(occurrence, run);
    if (!before) return [];
    const isRetry = before.finish?.ok === false && before.lease !== run.lease;
    if (isRetry) return [];
    const traced = trace(before.lease, run.lease, faults);
    const fault = traced.fault ?? causeOfResend(storeOf(message, run), before, faults);
    return [{ id: message.id, ...traced, fault }];
  });
}

/**
 * A fault explains a second run only if the lease of the first ran out unsettled, and the fault
 * struck its holder or the database between the request for that lease and its end.
 */
function trace(first, second, faults) {
  const unexplained = (why) => ({ reason: `${second.by} ran it after ${first.by}, ${why}` });
  if (first === second) return unexplained('on the same claim');
  if (first.settled?.held && first.settled.at < second.began) {
    return unexplained('which had settled it');
  }
  const lapses = lapsesOf(first).filter(({ leaseEnd }) => leaseEnd <= second.at);
  if (lapses.length === 0) return unexplained('whose lease had not run out');

  const causes = faults.filter(
    ({ kind, victim = first.by, began, at }) =>
      !HARMLESS.includes(kind) &&
      victim === first.by &&
      lapses.some((lapse) => began < lapse.leaseEnd && at >= lapse.began),
  );
  // An injected fault is also seen as a stall. Of several, one aimed at this very holder goes first.
  const injected = causes.filter(({ kind }) => kind !== 'stall');
  const fault = injected.find(({ victim }) => victim) ?? injected[0] ?? causes[0];
  return fault ? { fault } : unexplained('whose lease ran out with no fault to cause it');
}

/** A store that timed out is sent again, and cannot tell if its message has been acked meanwhile. */
function causeOfResend(store, { lease }, faults) {
  if (!store || !(lease.settlingAt < store.at)) return undefined;
  const causes = faults.filter(
    ({ kind, victim, began, at }) =>
      !victim && !HARMLESS.includes(kind) && began < store.at && at >= store.began,
  );
  return causes.find(({ kind }) => kind !== 'stall') ?? causes[0];
}

/** The grants that ended before the holder had a later one, or had settled. */
function lapsesOf(lease) {
  const grants = grantsOf(lease);
  return grants.filter(({ leaseEnd }) => {
    const renewed = grants.some((next) => next.leaseEnd > leaseEnd && next.at < leaseEnd);
    return !renewed && !(lease.settled?.at < leaseEnd);
  });
}
