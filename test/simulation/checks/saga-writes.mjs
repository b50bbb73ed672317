// What must hold after each write to a message with steps.
import { ANY_TROUBLE } from '../model.mjs';
import { mayBeDiscarded } from './rules.mjs';
import { failSaga, isUndone } from './sagas.mjs';

/** The formats that release 0.2.0 leaves alone, by priority. */
const NEWER_FORMATS = { normal: 12, high: 13, low: 14 };

export async function checkWrite(simulation, { method, args: [written] }, results) {
  const check = { amend: checkAmendment, settle: checkSettlement }[method];
  if (!check) return;
  for (const [index, each] of written.entries()) await check(simulation, each, results[index]);
}

async function checkAmendment(simulation, { id, version, entries, keepsFormat }, isApplied) {
  const { database, library, sagas, model } = simulation;
  // Such an amendment is the progress of a handler without steps.
  if (keepsFormat) return;
  const record = isApplied && (await database.storage.get(id));
  if (record?.version !== version || record.format === library.Format.mark) return;
  const saga = sagas.observe(record);
  checkFormat(simulation, record);
  for (const { kind, name, index, outcome, error } of entries) {
    const drawn = kind === 'child' ? saga.children.get(name)?.[index] : undefined;
    const child = drawn && model.messages.get(drawn.payload.name);
    if (!child?.sagas.length || outcome === 'acked' || mayBeDiscarded(model, child)) continue;
    checkUndone(simulation, child.sagas.at(-1), error, 'parents hear');
  }
}

export function checkFormat(simulation, { journal = [], format, payload }) {
  const open = new Set();
  for (const { kind, name } of journal) {
    if (['failure', 'try', 'cancel', 'undoing', 'undo'].includes(kind)) open.add(name);
    if (kind === 'forget' || kind === 'step') open.delete(name);
  }
  if (open.size === 0) return;
  const { options } = simulation.model.messages.get(payload.name);
  if (format === NEWER_FORMATS[options.priority ?? 'normal']) return;
  simulation.fail('newer format', `${payload.name} has the format ${format}.`);
}

function checkSettlement(simulation, { version, progress, leavesMark }, isApplied) {
  const { sagas, library, model, now } = simulation;
  const saga = isApplied && sagas.find(version);
  if (!saga) return;
  const { message } = saga;
  saga.settledAt = now;
  if (progress?.visibleAt >= library.NEVER) {
    checkUndone(simulation, saga, progress.lastError?.message, 'all is undone');
  } else if (!progress || leavesMark) {
    const isAcked = !saga.isEnding && message.successes.size > 0;
    const mayBeOrphan = message.parent && mayBeDiscarded(model, message.parent);
    if (!isAcked && !mayBeOrphan) checkUndone(simulation, saga, undefined, 'all is undone');
  }
}

/** Each step that may have had an effect is undone, or the `error` of the death names it. */
function checkUndone(simulation, saga, error = '', check) {
  for (const step of saga.steps.values()) {
    const last = step.tries.at(-1);
    // A step that throws is taken to have had no effect.
    const mayHaveEffect = saga.has('step', step.name) || (last && !last.error);
    if (!step.part.undo || !mayHaveEffect || isUndone(step)) continue;
    if (!error.includes(`"${step.name}"`)) {
      failSaga(simulation, saga, check, `${step.name} is neither undone nor named in "${error}".`);
    }
    // A call that takes another branch cannot reach the steps of the first, and a crash uses up
    // the attempts of an undo.
    const isExcused =
      saga.mayHaveForgotten.size > 0 || simulation.model.wasTroubled(ANY_TROUBLE, saga.undoingAt);
    if (saga.has('step', step.name) && step.undos.length === 0 && !isExcused) {
      failSaga(simulation, saga, check, `The undo of ${step.name} was never tried: ${error}`);
    }
  }
}
