import { boot, closeApps, handler } from '../../support/app.js';
import { postgresTable } from '../../support/backends.js';
import { closeAfterEach } from '../helpers.js';

export const { later, opened, poolOf } = closeAfterEach();
const providers = [handler('default', () => {})];

/** Creates a database, and a role with the same name that has no privilege in it yet. */
export async function database(options = '') {
  const { uri: server, table: name } = await postgresTable();
  const postgres = poolOf({ connectionString: server });
  await postgres.query(`CREATE DATABASE ${name} ${options}`);
  await postgres.query(`CREATE ROLE ${name}`);
  const uri = new URL(name, server).href;
  const admin = poolOf({ connectionString: uri });
  await admin.query('REVOKE ALL ON SCHEMA public FROM PUBLIC');
  const start = ({ pool: config = {}, options = {}, ...module }: any = {}) => {
    const pool = options.pool ?? poolOf({ connectionString: uri, ...config });
    later(closeApps);
    return boot({ providers, ...module, options: { type: 'postgres', pool, ...options } });
  };
  return { name, uri, admin, start, asRole: { options: `-c role=${name}` } };
}

/** Returns the statements that an error or a warning says to run. */
export const advised = (text) => /run: (.*)/i.exec(text)[1];
