// What must hold of tags and of `purge`. That a purge deletes nothing else is `nothing is lost`.
import { isDeepStrictEqual } from 'node:util';
import { STORAGE_TROUBLE } from '../model.mjs';
import { mayBeRemoved, rivalsOf } from './rules.mjs';

const MAX_ROWS = 10_000;
/** The history row of a run is written within this time of its end. */
const ROW_DELAY = 100;

export function checkTags(simulation, records) {
  const { model, library } = simulation;
  for (const record of records) {
    const { name, tags } = model.messages.get(record.payload.name);
    const stored = library.tagsOf(record).filter((tag) => !tag.startsWith('pitstop:'));
    if (isDeepStrictEqual(new Set(stored), tags)) continue;
    simulation.fail('own tags', `${name} has the tags ${JSON.stringify(stored)}.`);
  }
}

function isRemovedOtherwise(model, message) {
  const calls = model.callsOn(message, 'remove', 'removeStored', 'removeMany', 'cancel');
  return calls.length > 0 || (Boolean(message.parent) && mayBeRemoved(model, message.parent));
}

/** Whether a finished purge must have deleted everything of this message, for good. */
function isSurelyPurged(model, message) {
  const { call } = model.rootOf(message);
  return model
    .callsOn(message, 'purge')
    .some(({ selection, calledAt, answeredAt, isConfirmed }) => {
      if (!isConfirmed || model.mayBeStoredTwice(message)) return false;
      // A parent that the purge does not match may store a matching child afterwards.
      const first = model.firstMatchOf(message, selection);
      const wasStored = first.call ? call.answeredAt < calledAt : first.seenAt < calledAt;
      if (!wasStored || (first.parent && model.wasTroubled(STORAGE_TROUBLE, first.addedAt))) {
        return false;
      }
      // Only a purge by tag reaches the last row of a run whose message was gone just before it.
      const mayBeGone = rivalsOf(model, message).length > 0 || isRemovedOtherwise(model, message);
      const hasLateRun = message.runs.some(({ endedAt }) => endedAt > calledAt - ROW_DELAY);
      if (selection.tag === undefined && mayBeGone && hasLateRun) return false;
      // A write that a fault delays for seconds may arrive after the purge.
      return !model.wasTroubled(STORAGE_TROUBLE, calledAt, answeredAt);
    });
}

/** Looks for purged messages among the stored messages, their marks and their history rows. */
export async function checkPurged(simulation) {
  const { model, database, world, now } = simulation;
  if (!model.calls.some(({ kind }) => kind === 'purge')) return;
  const { storage } = database;
  const marks = await storage.list({ marks: 'only', limit: MAX_ROWS }, now);
  const rows = world.keepHistory ? await storage.history.find({ limit: MAX_ROWS }) : [];
  const messageOfMark = ({ version }) => model.byVersion.get(version.replace(/:mark$/, ''));
  // A message with neither option leaves a mark only for the `oncePer` of one that it has replaced.
  const hasOwnMark = (message) => message?.options.oncePer ?? message?.options.keepResult;
  const found = {
    'A message': (await database.messages()).map(({ payload }) => model.messages.get(payload.name)),
    'A mark': marks.map(messageOfMark).filter(hasOwnMark),
    'A history row': rows.map(({ details }) => model.messages.get(details.message.name)),
  };
  for (const [kind, messages] of Object.entries(found)) {
    const left = [...new Set(messages)].find((each) => each && isSurelyPurged(model, each));
    if (left) simulation.fail('purged stays purged', `${kind} of ${left.name} is stored.`);
  }
}
