import { findDuplicates } from './duplicates.mjs';
import { overlaps, swaps } from './keys.mjs';
import { twoHolders } from './leases.mjs';
import { overLimit } from './limits.mjs';
import {
  afterRemove,
  afterReplace,
  early,
  gaps,
  lost,
  miscounted,
  neverStored,
  unrecorded,
  wasStored,
} from './messages.mjs';
import { changedOverrides, overRate } from './metered.mjs';
import { idleMigrations } from './migrations.mjs';
import { toModel } from './model.mjs';
import { stalled } from './stalls.mjs';
import { brokenFlows } from './flows.mjs';
import { brokenSagas } from './sagas.mjs';
import { brokenExports } from './exports.mjs';
import { brokenOrders } from './orders.mjs';
import { brokenPurges } from './tenants.mjs';

const MESSAGE_CHECKS = {
  lost,
  early,
  afterRemove,
  afterReplace,
  neverStored,
  gaps,
  twoHolders,
  miscounted,
  unrecorded,
};

const RUN_CHECKS = {
  stalled,
  overlaps,
  swaps,
  overLimit,
  overRate,
  changedOverrides,
  brokenFlows,
  brokenSagas,
  brokenOrders,
  brokenExports,
  brokenPurges,
  idleMigrations,
};

/**
 * Reads a history, as `history.mjs` describes it. Gives the `violations` of each kind as sentences,
 * the `figures` of the run, and its injected `faults` with what came of each.
 */
export function check(history) {
  const model = toModel(history);
  const { messages } = model;
  const runs = messages.flatMap((message) => message.runs).sort((a, b) => a.at - b.at);
  const duplicates = messages.flatMap((message) => findDuplicates(message, model.faults));

  const faults = model.faults
    .filter(({ kind }) => kind !== 'stall')
    .map((fault) => {
      // One that was claimed before the fault would show nothing of the recovery.
      const next = runs.find((run) => run.lease.began > fault.began);
      return {
        kind: fault.kind,
        tally: fault.tally,
        lasted: fault.at - fault.began,
        nextDelivery: next && next.at - fault.began,
        duplicates: duplicates.filter((duplicate) => duplicate.fault === fault).length,
      };
    });

  const violations = {};
  for (const [kind, find] of Object.entries(MESSAGE_CHECKS)) {
    violations[kind] = messages.flatMap((message) =>
      find(message, model).map((sentence) => `${message.id}: ${sentence}`),
    );
  }
  violations.untraced = duplicates
    .filter(({ fault }) => !fault)
    .map(({ id, reason }) => `${id}: ${reason}`);
  for (const [kind, find] of Object.entries(RUN_CHECKS)) {
    violations[kind] = find(model);
  }
  violations.left = model.left.map(({ id, state }) => `${id}: still ${state}`);
  violations.crashes = model.crashes.map(({ victim, cause }) => `${victim} ended with ${cause}`);

  return { violations, faults, figures: figuresOf(model, runs, duplicates) };
}

function figuresOf(model, runs, duplicates) {
  const { messages, counters, flows, sagas, overrides, orders, exports, tenants } = model;
  const writes = messages.flatMap((message) => message.writes);
  const confirmed = writes.filter((write) => write.confirmed);
  const count = (items, matches) => items.filter(matches).length;
  return {
    messages: count(messages, wasStored),
    series: count(messages, (message) => wasStored(message) && message.writes[0]?.every),
    keyed: count(messages, (message) => wasStored(message) && message.writes[0]?.topic === 'keyed'),
    limited: count(
      messages,
      (message) => wasStored(message) && message.writes[0]?.topic === 'limited',
    ),
    metered: count(
      messages,
      (message) => wasStored(message) && message.writes[0]?.topic === 'metered',
    ),
    overrides: count(overrides, ({ type }) => type === 'limits'),
    flows: flows.size,
    sagas: sagas.size,
    undoneSagas: count([...sagas.values()], (events) =>
      events.some(({ type }) => type === 'undone'),
    ),
    unknownEffects: count([...sagas.values()].flat(), ({ error }) => error?.includes('is unknown')),
    orders: orders.length,
    exports: exports.length,
    deadExports: count(exports, ({ dies }) => dies),
    purges: count(tenants, ({ isPurged }) => isPurged),
    latePurges: count(tenants, ({ id, isPurged }) => isPurged && model.storedTenants.has(id)),
    replaces: count(confirmed, ({ revision }) => revision > 0),
    removes: count(confirmed, ({ type }) => type === 'remove'),
    rejected: writes.length - confirmed.length,
    deliveries: runs.length,
    duplicates: duplicates.length,
    fromStalls: count(duplicates, ({ fault }) => fault?.kind === 'stall'),
    transactional: count(messages, (message) => message.transactional && wasStored(message)),
    counter: messages.reduce((sum, { id }) => sum + (counters.get(id) ?? 0), 0),
  };
}
