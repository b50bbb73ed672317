import { randomUUID } from 'node:crypto';
import { boot, closeApps } from '../support/app.js';
import { postgresTable } from '../support/backends.js';
import { ORMS } from './clients.mjs';
import { rowsOf } from './rows.js';

export const ORM_NAMES = Object.keys(ORMS);
export const ROLL_BACK = new Error('Roll back');

/** Returns the URI of an empty database on this test file's server. */
export async function newDatabase() {
  const { uri } = await postgresTable();
  const name = `db_${randomUUID().replaceAll('-', '')}`;
  await rowsOf(uri, `CREATE DATABASE ${name}`);
  return new URL(name, uri).href;
}

/** Opens an ORM for the tests of the enclosing `describe`. */
export function useOrm(open: (uri: string) => Promise<any>) {
  const orm: any = {};
  beforeAll(async () => Object.assign(orm, await open((await postgresTable()).uri)));
  afterAll(async () => {
    await closeApps();
    await orm.close();
  });
  return orm;
}

/** Makes a store, and a table in which handlers note their effects. */
export async function newPlace() {
  const { uri, table } = await postgresTable();
  await rowsOf(uri, `CREATE TABLE ${table}_effects (id text)`);
  const options = { type: 'postgres', uri, collection: table, retry: { delay: 1 } };
  return {
    uri,
    table,
    options,
    insert: (id) => `INSERT INTO ${table}_effects VALUES ('${id}')`,
    effects: async () =>
      (await rowsOf(uri, `SELECT id FROM ${table}_effects`)).map(({ id }) => id).sort(),
    boot: (providers = [], more = {}) => boot({ providers, options: { ...options, ...more } }),
  };
}

export const storedIds = async (pitstop) =>
  (await pitstop.list({ idPrefix: '' })).items.map(({ id }) => id).sort();
