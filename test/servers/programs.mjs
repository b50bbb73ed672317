// Finds the servers' programs: the machine's own, else conda-forge's, else their last resort.
import { execFile } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { downloadMongod, fromCondaForge, fromEmbeddedPostgres } from './install.mjs';
import { SERVER_USER } from './user.mjs';

const DEBIAN_POSTGRES = '/usr/lib/postgresql';

/** `usual` is the version that is installed when no other is asked for. */
const PROGRAMS = {
  mongod: {
    variables: ['PITSTOP_MONGOD', 'MONGOMS_SYSTEM_BINARY'],
    conda: 'mongodb',
    usual: '8.0',
    lastResort: downloadMongod,
  },
  postgres: {
    variables: ['PITSTOP_POSTGRES'],
    folders: () =>
      (existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES) : [])
        .sort((a, b) => b - a)
        .map((version) => join(DEBIAN_POSTGRES, version, 'bin')),
    conda: 'postgresql',
    usual: '17',
    user: SERVER_USER,
    lastResort: fromEmbeddedPostgres,
  },
  pgbouncer: {
    variables: ['PITSTOP_PGBOUNCER'],
    folders: () => ['/usr/sbin'],
    user: SERVER_USER,
  },
};

/** This machine lacks a program, and none could be installed. */
export class Unavailable extends Error {}

/**
 * Gives `{ path, version }`. With `wanted`, such as '7.0', no other version will do.
 *
 * @param {keyof typeof PROGRAMS} name
 */
export async function findProgram(name, wanted) {
  const { variables, folders, conda, usual, user, lastResort } = PROGRAMS[name];
  const fits = ({ version }) => !wanted || `${version}.`.startsWith(`${wanted}.`);
  const inspect = async (path) => ({ path, version: await versionOf(path, user) });

  const variable = variables.find((each) => process.env[each]);
  if (variable) {
    const named = await inspect(process.env[variable]).catch((cause) => {
      const who = user ? ' as the user nobody' : '';
      throw new Error(`${variable} names no ${name} that runs${who}: ${cause.message}`);
    });
    if (fits(named)) return named;
  }

  for (const folder of [...(process.env.PATH ?? '').split(delimiter), ...(folders?.() ?? [])]) {
    const path = join(folder, name);
    const own = folder && existsSync(path) && (await inspect(path).catch(() => undefined));
    if (own && fits(own)) return own;
  }

  const failures = [];
  const sources = [conda && ((version) => fromCondaForge(conda, version, name, user)), lastResort];
  for (const source of sources.filter(Boolean)) {
    try {
      const installed = await inspect(await source(wanted ?? usual));
      if (fits(installed)) return installed;
    } catch (error) {
      failures.push(`\n- ${error.message.trim()}`);
    }
  }
  throw new Unavailable(
    `There is no ${[name, wanted].filter(Boolean).join(' ')}. Put one on the PATH, or its path in ` +
      `${variables[0]}.${failures.length > 0 ? ' None could be installed:' : ''}${failures.join('')}`,
  );
}

async function versionOf(path, user) {
  const options = { ...user, timeout: 30_000 };
  const { stdout } = await promisify(execFile)(path, ['--version'], options);
  const [version] = /\d+(\.\d+)+/.exec(stdout) ?? [];
  if (!version) throw new Error(`${path} does not say its version.`);
  return version;
}
