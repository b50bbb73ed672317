// What must hold of `onDead`.
import { ANY_TROUBLE } from '../model.mjs';
import { mayBeRemoved } from './rules.mjs';

/** Each death that has been seen has an `onDead` message, which is stored before the death is. */
export function checkDeaths(simulation, message) {
  const { onDead } = simulation.fleet.topics[message.options.topic];
  const stored = message.onDeadMessages.filter(({ wasStored }) => wasStored);
  if (!onDead || stored.length >= message.deaths.size) return;
  simulation.fail('deaths are told', `A death of ${message.name} has no \`onDead\` message.`);
}

/** An `onDead` message names its source, and starts only after that has died. */
export function checkOnDeadStart(simulation, { name, source, addedAt, payload: { death } }) {
  const { model } = simulation;
  if ((death.scheduleId ?? death.id) !== source.id || death.topic !== source.options.topic) {
    simulation.fail('deaths are told', `${name} names ${death.id} of ${death.topic}.`);
  }
  if (source.hasDied || mayBeRemoved(model, source) || model.wasTroubled(ANY_TROUBLE, addedAt)) {
    return;
  }
  simulation.fail('deaths are told', `${name} started, but ${source.name} has not died.`);
}
