import { getConnectionToken, MongooseModule } from '@nestjs/mongoose';
import { eventually } from '../../servers/wait.mjs';
import { boot } from '../../support/app.js';
import { mongoStore } from '../../support/mongo.js';

/**
 * Boots an app whose Mongoose connection Pitstop borrows. `commands` collects the commands that the
 * connection sends.
 */
export async function bootOnMongo({
  uri = undefined,
  mongoose = {},
  imports = [],
  ...rest
}: any = {}) {
  uri ??= await mongoStore();
  const commands = [];
  const connectionFactory = (connection) => {
    connection.getClient().on('commandStarted', ({ command }) => commands.push(command));
    return mongoose.connectionFactory?.(connection) ?? connection;
  };
  const root = MongooseModule.forRoot(uri, {
    monitorCommands: true,
    ...mongoose,
    connectionFactory,
  });
  const booted = await boot({ ...rest, imports: [root, ...imports] });
  const connection = booted.app.get(getConnectionToken(mongoose.connectionName));
  return { ...booted, uri, connection, commands, messages: connection.db.collection('pitstop') };
}

/** Makes the server fail commands, as `configureFailPoint` describes. */
export function failCommand(connection, mode, data = {}) {
  return connection.db.admin().command({ configureFailPoint: 'failCommand', mode, data });
}

/**
 * Resolves when queries can use an index. The server lists an index from the start of its build,
 * but refuses it as a hint until the end.
 */
export function builtIndex(collection, name) {
  return eventually(name, () => collection.find({}, { hint: name }).toArray());
}

export const ADDED_INDEXES = ['pitstop_keyed'];
export const INQUIRY_INDEXES = ['recurring', 'failed', 'died'].map((name) => `pitstop_${name}`);
