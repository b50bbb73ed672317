// A store of an id is refused while its message has undos pending, or was cancelled as it ran and
// has not ended. It is refused at no other time.

/** Notes which of the messages that a storage call is about to meet have undos pending. */
export async function noteUndoing(simulation, call) {
  const { database, library, sagas, world, now } = simulation;
  const { method, args } = call;
  call.undoing = [];
  // The store of a schedule that has ended reads the message, and puts nothing.
  if (!world.uses.sagas || (method !== 'put' && method !== 'get')) return;
  for (const id of method === 'get' ? [args[0]] : args[0].map(({ record }) => record.id)) {
    const saga = sagas.findEnding(id);
    const stored = saga && (await database.storage.get(id));
    if (!stored || stored.version !== saga.record.version) continue;
    if (stored.visibleAt >= library.NEVER || stored.format === library.Format.mark) continue;
    const mayHaveUndos = saga.journal.some(({ kind, children }) => kind === 'begin' || children);
    if (!mayHaveUndos && !stored.summary?.wasInterrupted) continue;
    saga.metUndoingAt = now;
    if (method === 'put') call.undoing.push(saga);
  }
}

export async function checkNotReplaced(simulation, { undoing }) {
  for (const { record, message } of undoing) {
    if ((await simulation.database.storage.get(record.id))?.version === record.version) continue;
    simulation.fail('store while undoing', `${message.name} was replaced during its undos.`);
  }
}

/** Checks each refusal with the code `PITSTOP_UNDOING`. Gives whether the call had no other error. */
export function checkRefusals(simulation, { error, messages, calledAt }) {
  const failures = error.failures ?? [{ id: messages?.[0].options.id, error }];
  const refusals = failures.filter((failure) => failure.error.code === 'PITSTOP_UNDOING');
  const sagas = [...simulation.model.messages.values()].flatMap((message) => message.sagas);
  for (const { id } of refusals) {
    if (sagas.some(({ record, metUndoingAt }) => record?.id === id && metUndoingAt >= calledAt)) {
      continue;
    }
    simulation.fail('store while undoing', `${id} was refused, but had no undos pending.`);
  }
  return refusals.length === failures.length;
}
