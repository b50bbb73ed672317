// Makes the events of a scenario happen.
import { checkCall } from '../checks/calls.mjs';
import { ENDED_SCHEDULE } from '../scenario/messages.mjs';
import { capturedOf, withHeaders } from './headers.mjs';

/** Starts an event. It does not wait for the answer to a call, so calls overlap as they do in an app. */
export async function perform(simulation, event) {
  const { fleet, faults, database } = simulation;
  if (event.kind === 'deploy') return fleet.deploy(event.changes, event.apart);
  if (event.kind === 'slowTopic') return faults.slowDown(event.topic, event.lasts);

  const process = fleet.pick(event.process);
  if (event.kind === 'storeAgain') return process && storeAgain(simulation, process, event);
  const canTake = ({ topic }) => !event.hasSteps || fleet.topics[topic].steps;
  const stored = (await database.messages()).filter(canTake);
  const record = stored[event.pick % stored.length];
  if (!process || (event.pick !== undefined && !record)) return undefined;
  if (event.kind === 'unsubscribe' && !isLeftOutEverywhere(fleet, event.topic)) return undefined;
  if (event.kind === 'crash') return process.crash();
  if (event.kind === 'fault') return faults.plan(process, event);
  if (event.kind === 'lock') return faults.lock(record, event.lasts);
  return makeCall(simulation, process, { ...event, id: event.id ?? record?.id });
}

function isLeftOutEverywhere(fleet, topic) {
  return fleet.isSteady && fleet.topics[topic].isLeftOut;
}

const CANDIDATES = {
  any: () => true,
  running: ({ runs }) => runs.some(({ endedAt }) => endedAt === Infinity),
  ending: ({ sagas }) => sagas.some(({ isEnding }) => isEnding),
  oncePer: ({ options }) => options.oncePer !== undefined,
};

/** Stores the id of an earlier message again, since random ids seldom meet at the telling moment. */
function storeAgain(simulation, process, event) {
  const { model, fleet, faults, scheduler } = simulation;
  const candidates = [...model.messages.values()].filter(
    (message) => message.call && CANDIDATES[event.among](message),
  );
  if (candidates.length === 0) return;
  const { options: earlier } = candidates[event.pick % candidates.length];
  const { id, topic } = earlier;
  const payload = { ...event.payload, ...(fleet.topics[topic].steps && { plan: [] }) };
  const options = event.way === 'endedSchedule' ? { id, topic, ...ENDED_SCHEDULE } : earlier;
  const store = { kind: 'store', process: event.process + 1, messages: [{ payload, options }] };
  if (event.way === 'cancelFirst') {
    makeCall(simulation, process, { kind: 'cancel', id });
    return void scheduler.outside(6, () => perform(simulation, store));
  }
  if (event.way !== 'removeFirst') return makeCall(simulation, process, store);

  if (event.isRemoveSlow) {
    faults.plan(process, { fault: 'slowAnswer', method: 'remove', skip: 0, count: 1 });
  }
  makeCall(simulation, process, { kind: 'remove', id });
  scheduler.outside(50, () => perform(simulation, store));
}

function makeCall(simulation, process, event) {
  const { scheduler, model } = simulation;
  scheduler.after(0, process, async () => {
    const call = model.startCall(process, event);
    try {
      const messages = event.messages?.map((message) => withHeaders(simulation.world, message));
      const send = () => CALLS[event.kind](process.pitstop, { ...event, messages });
      const headers = messages && capturedOf(messages[0].payload.name);
      model.endCall(call, { result: await process.inRequest(headers, send) });
    } catch (error) {
      model.endCall(call, { error });
    }
    scheduler.outside(0, () => checkCall(simulation, call));
  });
}

function storeMany(pitstop, { messages }) {
  return pitstop.storeMany(
    messages.map(({ payload, options }) => ({ message: payload, ...options })),
  );
}

function targetOf({ id, topic, key }) {
  if (id !== undefined) return { id };
  return key === undefined ? topic : { topic, key };
}

const limitsTargetOf = ({ topic, key }) => (key === undefined ? { topic } : { topic, key });

const CALLS = {
  store: async (pitstop, { messages: [{ payload, options }] }) => [
    await pitstop.store(payload, options),
  ],
  storeMany,
  flood: storeMany,
  remove: (pitstop, { id }) => pitstop.remove(id),
  removeStored: (pitstop, { id }) => pitstop.remove(id),
  cancel: (pitstop, { id }) => pitstop.cancel(id),
  removeMany: (pitstop, { filter }) => pitstop.removeMany(filter),
  retryDead: (pitstop, { filter }) => pitstop.retryDead(filter),
  reclaim: (pitstop, { worker }) => pitstop.reclaim({ worker }),
  runNow: (pitstop, { id }) => pitstop.runNow(id),
  reschedule: (pitstop, { id, by }) => pitstop.reschedule(id, new Date(+pitstop.now() + by)),
  notify: (pitstop, { id }) => pitstop.notify(id, 'notice'),
  setLimits: (pitstop, event) => pitstop.setLimits(limitsTargetOf(event), event.limits),
  getLimits: (pitstop, event) => pitstop.getLimits(limitsTargetOf(event)),
  result: (pitstop, { id, timeout }) => pitstop.result(id, { timeout }),
  purge: (pitstop, { selection }) => pitstop.purge(selection),
  unsubscribe: (pitstop, { topic }) => pitstop.unsubscribe(...topic.split('/')),
  pause: (pitstop, event) => pitstop.pause(targetOf(event)),
  resume: (pitstop, event) => pitstop.resume(targetOf(event)),
};
