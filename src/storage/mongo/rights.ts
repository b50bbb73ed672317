// Finds out what the user may do by sending commands that change nothing. The list of a user's
// privileges would not do: it is outside the Stable API, and a server need not enforce it.
import type { mongo } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import type { Collection } from './message.schema.js';
import type { Messages } from './messages.js';

const NONE = `${RESERVED_PREFIX}none`;
/** No document has this id, so no command finds one to change. */
const NO_DOCUMENT = { _id: NONE };
const UNCONFIRMED = { writeConcern: { w: 1 } };

/** A harmless command for each privilege action, given the name of a collection. */
const TRIALS = {
  find: (find: string) => ({ find, filter: NO_DOCUMENT }),
  // The server checks the privilege, and then refuses the document, because an id is no array.
  insert: (insert: string) => ({ insert, documents: [{ _id: [] }], ...UNCONFIRMED }),
  update: (update: string) => ({
    update,
    updates: [{ q: NO_DOCUMENT, u: { $set: { token: NONE } } }],
    ...UNCONFIRMED,
  }),
  remove: (name: string) => ({
    delete: name,
    deletes: [{ q: NO_DOCUMENT, limit: 1 }],
    ...UNCONFIRMED,
  }),
};
type Action = keyof typeof TRIALS;

/** Implements `checkRights`. A client that has not logged in sends nothing. */
export async function checkRights(messages: Messages, keepsHistory: boolean): Promise<void> {
  const { client, collection, history } = messages.connection;
  if (!client.options.credentials) return;
  const needs = [findLacking(messages, collection, ['find', 'insert', 'update', 'remove'])];
  if (keepsHistory) needs.push(findLacking(messages, history, ['find', 'insert', 'remove']));
  const lacks = await Promise.all(needs);
  const [ofMessages, ofHistory] = lacks;
  // An ack only inserts into the history, so a user that may not read or sweep it can deliver.
  if (ofMessages!.actions.length === 0 && !ofHistory?.actions.includes('insert')) return;
  const privileges = lacks.filter(({ actions }) => actions.length > 0);
  throw new PitstopError(
    'PITSTOP_SETUP',
    'Pitstop cannot deliver messages, because its MongoDB user lacks privileges. Have an ' +
      'administrator run this, with a role of that user for ROLE: ' +
      `db.grantPrivilegesToRole(ROLE, ${JSON.stringify(privileges)})`,
  );
}

/** Returns the actions that the user lacks, as a privilege in MongoDB's own form. */
async function findLacking(messages: Messages, collection: Collection, needed: Action[]) {
  const { dbName, collectionName } = collection;
  const actions: Action[] = [];
  for (const action of needed) {
    if (await isRefused(messages, TRIALS[action](collectionName))) actions.push(action);
  }
  return { resource: { db: dbName, collection: collectionName }, actions };
}

async function isRefused(messages: Messages, command: mongo.Document): Promise<boolean> {
  try {
    await messages.command(command);
    return false;
  } catch (error) {
    if (codeOf(error) === UNAUTHORIZED) return true;
    throw error;
  }
}
