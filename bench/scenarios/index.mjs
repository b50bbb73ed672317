import blockedKey from './blocked-key.mjs';
import context from './context.mjs';
import dashboard from './dashboard.mjs';
import drain10ms from './drain-10ms.mjs';
import drain from './drain.mjs';
import { extras, results } from './events.mjs';
import expiry from './expiry.mjs';
import guest from './guest.mjs';
import idle from './idle.mjs';
import importing from './import.mjs';
import { keyRates, overrides, slowKey, waitingKeys } from './key-rates.mjs';
import keys from './keys.mjs';
import large from './large.mjs';
import lateness from './lateness.mjs';
import limits from './limits.mjs';
import locked from './locked.mjs';
import memory from './memory.mjs';
import million from './million.mjs';
import oldSnapshot from './old-snapshot.mjs';
import postgres from './postgres.mjs';
import priority from './priority.mjs';
import processes4 from './processes-4.mjs';
import processes8 from './processes-8.mjs';
import recurring from './recurring.mjs';
import sharded from './sharded.mjs';
import storeAlone from './store-alone.mjs';
import storeMany from './store-many.mjs';
import store from './store.mjs';
import history from './history.mjs';
import { asleep, steps } from './steps.mjs';
import { childReads, stepLog } from './step-costs.mjs';
import latenessOwn from './lateness-own.mjs';
import shardedCost from './sharded-cost.mjs';
import tags from './tags.mjs';
import tenMillion from './ten-million.mjs';
import topics from './topics.mjs';
import { burst, takeOver } from './standby.mjs';
import { trickle, trickleAhead, trickleKeyed } from './trickle.mjs';
import uneven from './uneven.mjs';

/**
 * A scenario has a `name`, its `contenders`, the labels of its `figures`, and:
 *
 * - `run(trial)`, which gives those figures and the `size` that it used;
 * - `targets(figure, values)`: `figure(name, contender = 'pitstop')` is the median of the runs' `values`;
 * - `once`, if it is too long to repeat, and `million`, if it needs them `'future'` or `'due'`;
 * - `last`, if it is too long to run while the million wait.
 */
export const scenarios = [
  drain,
  drain10ms,
  uneven,
  topics,
  recurring,
  store,
  storeAlone,
  storeMany,
  lateness,
  latenessOwn,
  trickle,
  trickleAhead,
  trickleKeyed,
  takeOver,
  burst,
  postgres,
  oldSnapshot,
  processes4,
  processes8,
  locked,
  large,
  guest,
  million,
  idle,
  dashboard,
  memory,
  keys,
  blockedKey,
  limits,
  keyRates,
  slowKey,
  waitingKeys,
  overrides,
  priority,
  expiry,
  history,
  context,
  extras,
  results,
  tags,
  steps,
  stepLog,
  childReads,
  asleep,
  importing,
  tenMillion,
  shardedCost,
  sharded,
];

/** The million fall due while the other scenarios run. */
export function inRunningOrder(chosen) {
  const rank = ({ million, last }) => (last ? 3 : ['future', undefined, 'due'].indexOf(million));
  return chosen.toSorted((a, b) => rank(a) - rank(b));
}
