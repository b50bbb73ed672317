// What must hold of `reclaim`: it ends every lease of a gone worker, and none of a live one.
import { STORAGE_TROUBLE } from '../model.mjs';
import { GONE_AFTER } from '../scenario/reclaims.mjs';

export const isRefusedAsLive = ({ kind, error }) =>
  kind === 'reclaim' && /is live, so/.test(error?.message);

/** Called for each write. Only `reclaim` settles a lease that another process holds. */
export function checkForeignSettlements(simulation, { process, method, args }, result) {
  if (method !== 'settle') return;
  const { model, now } = simulation;
  args[0].forEach(({ id, token }, index) => {
    const holder = simulation.fleet.lives.find(({ origin }) => token.startsWith(origin));
    if (!result[index] || !holder || holder === process) return;
    if (!holder.hasExited && !model.wasTroubled(STORAGE_TROUBLE, now - GONE_AFTER)) {
      simulation.fail('reclaim', `The lease of ${id} was taken from a live worker.`);
    }
    if (!id.startsWith('pitstop:turn:') && !id.startsWith('pitstop:wake:')) process.reclaimed++;
  });
}

export async function checkReclaim(simulation, call) {
  const { model, database, now } = simulation;
  const crashes = model.troubles.filter(
    ({ kind, process, from }) =>
      kind === 'crash' && process.name === call.worker && from + GONE_AFTER <= call.calledAt,
  );
  // A fault may have kept a worker from writing its record, or this call from its work.
  const since = Math.min(call.calledAt, ...crashes.map(({ process }) => process.upSince ?? 0));
  if (model.wasTroubled(STORAGE_TROUBLE, since - 100) || !call.process.isUp) return;

  for (const { payload, token, leaseEnd } of await database.messages()) {
    if (leaseEnd > now && crashes.some(({ process }) => token.startsWith(process.origin))) {
      simulation.fail('reclaim', `${payload.name} is still leased to a worker that is gone.`);
    }
  }
  if (call.result > call.process.reclaimed) {
    simulation.fail('reclaim', `It gave ${call.result}, but ended ${call.process.reclaimed}.`);
  }
  const isLive = ({ name, isUp, upSince }) =>
    name === call.worker && isUp && upSince < call.calledAt - 100;
  if (call.result === 0 && simulation.fleet.workers.some(isLive)) {
    simulation.fail('reclaim', `It did not refuse ${call.worker}, which is live.`);
  }
  // The crash excuses no further delay, so the other checks see whether keys and limits go on.
  for (const crash of crashes) crash.until = Math.min(crash.until, now + 1_000);
}
