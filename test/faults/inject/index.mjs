// Each fault resolves once all is whole again. `during(victim, work)` logs the time that it lasts:
// only a lease that ran out across that time can be laid at its door. `work` may give a `tally` of
// what it is known to have caused.
import { NETWORK_FAULTS } from './network.mjs';
import { SERVER_FAULTS } from './servers.mjs';
import { WORKER_FAULTS } from './workers.mjs';

export const FAULTS = { ...WORKER_FAULTS, ...NETWORK_FAULTS, ...SERVER_FAULTS };
