// What must hold when a call of the service has been answered.
import { ANY_TROUBLE } from '../model.mjs';
import { checkCancelled } from './cancels.mjs';
import { checkReclaim, isRefusedAsLive } from './reclaims.mjs';
import { checkOverride, checkRunsGoOn } from './limits.mjs';
import { checkResult } from './results.mjs';
import { isConfirmed, rivalsOf } from './rules.mjs';
import { checkRefusals } from './stores.mjs';
import { checkPurged } from './tenants.mjs';

const PROMPTLY = 2_500;

export async function checkCall(simulation, call) {
  const { model } = simulation;
  const isTroubled = model.wasTroubled(ANY_TROUBLE, call.calledAt);
  const hasNoResult = call.error?.code === 'PITSTOP_NO_RESULT';
  const isRefused =
    call.error && (hasNoResult || isRefusedAsLive(call) || checkRefusals(simulation, call));
  if (call.error && !isRefused && !isTroubled && call.process.isUp) {
    simulation.fail('calls succeed', `${call.kind} threw: ${call.error.stack}`);
  }
  checkPromptness(simulation, call);
  if (call.kind === 'reclaim') await checkReclaim(simulation, call);
  if (call.kind === 'result') checkResult(simulation, call);
  if (!call.isConfirmed) return;
  if (call.kind === 'purge') await checkPurged(simulation);
  if (call.kind === 'remove' || call.kind === 'removeStored') await checkRemoved(simulation, call);
  if (call.kind === 'cancel') await checkCancelled(simulation, call);
  if (call.kind === 'setLimits') checkRunsGoOn(simulation, call);
  if (call.kind === 'getLimits') checkOverride(simulation, call);
  for (const { payload } of call.messages ?? []) {
    checkOncePer(simulation, model.messages.get(payload.name));
  }
}

/** A locked record holds up only the calls that write it, or that write its parent or children. */
function checkPromptness(simulation, call) {
  const { model } = simulation;
  if (call.answeredAt - call.calledAt < PROMPTLY) return;
  if (model.wasTroubled(['storage', 'slowTopic'], call.calledAt)) return;
  if (call.kind !== 'remove' && !call.messages) return;
  const ids = call.messages?.map(({ options }) => options.id) ?? [call.id];
  const locked = model.troublesIn(['lock'], call.calledAt).map(({ id }) => id);
  const topicOf = (id) =>
    call.messages?.find(({ options }) => options.id === id).options.topic ??
    [...model.messages.values()].find((message) => message.id === id)?.options.topic ??
    id.split(':')[0];
  const isRelated = (id) => locked.includes(id) || simulation.fleet.topics[topicOf(id)]?.steps;
  if (ids.some(isRelated)) return;
  simulation.fail('prompt calls', `${call.kind} of ${ids} waited for something unrelated.`);
}

async function checkRemoved(simulation, call) {
  const { model, database } = simulation;
  const record = (await database.messages()).find(({ id }) => id === call.id);
  const message = record && model.messages.get(record.payload.name);
  if (message && isConfirmed(message) && message.call.answeredAt < call.calledAt) {
    simulation.fail('removed stays removed', `${message.name} is still stored.`);
  }
}

function checkOncePer(simulation, message) {
  const { model } = simulation;
  if (!message.options.oncePer || !isConfirmed(message)) return;
  for (const earlier of rivalsOf(model, message)) {
    if (!earlier.options.oncePer || !isConfirmed(earlier)) continue;
    const isWithinPeriod =
      earlier.call.answeredAt < message.call.calledAt &&
      message.call.answeredAt < earlier.call.calledAt + earlier.options.oncePer;
    // A message that replaces another takes over its period, so a purge of it ends that period too.
    const mayBeEnded = rivalsOf(model, message)
      .flatMap((rival) => model.callsOn(rival, 'remove', 'removeStored', 'cancel', 'purge'))
      .some(({ answeredAt }) => answeredAt >= earlier.call.calledAt);
    if (isWithinPeriod && !mayBeEnded) {
      simulation.fail('oncePer', `${message.name} was accepted in the period of ${earlier.name}.`);
    }
  }
}

/** A process that says that it has removed a running message must be right. */
export async function checkAbort(simulation, { id, deliveryKey, reason }) {
  if (reason !== 'removed') return;
  const { model, database, now } = simulation;
  const record = (await database.messages()).find((each) => each.id === id);
  const isStillLeased = record?.leaseEnd > now && deliveryKey.startsWith(`${record.version}:`);
  if (!isStillLeased) return;
  const { call } = model.rootOf(model.messages.get(record.payload.name));
  const mayBeStoredTwice = call.answeredAt - call.calledAt > PROMPTLY || id.startsWith('pitstop:');
  if (!mayBeStoredTwice) {
    simulation.fail('no false abort', `${record.payload.name} was aborted, but is still stored.`);
  }
}
