// What the harness's workers and producers share.
import { openHistory } from '../history.mjs';

/** `{ name, folder, seed, plan, connection, temporary }` */
export const settings = JSON.parse(process.argv[2]);
export const log = openHistory(settings.folder, settings.name);

/** With this process's name in the URI, by which the relays know its connections. */
export function connectionWith(more) {
  const { name, plan, connection } = settings;
  const { borrow, options } = connection;
  const own = { ...options, ...more, requestTimeout: plan.requestTimeout };
  return borrow
    ? { borrow: `${borrow}&appName=${name}`, options: own }
    : { options: { ...own, uri: `${options.uri}?application_name=${name}` } };
}

// Even a harness that is killed outright leaves no app behind.
process.on('disconnect', () => process.exit(1));
