// What the harness's workers and producers share.
import { openHistory } from '../history.mjs';

/** `{ name, folder, seed, plan, connection }` */
export const settings = JSON.parse(process.argv[2]);
export const log = openHistory(settings.folder, settings.name);

// Even a harness that is killed outright leaves no app behind.
process.on('disconnect', () => process.exit(1));
