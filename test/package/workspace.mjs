// Copies of the project and of the apps that use it, outside the checkout.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { cp, mkdir, readFile, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { promisify } from 'node:util';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Gives what the command printed. If it fails, so does the error. */
export async function run(cwd, command, args, { env, timeout = 600_000 } = {}) {
  try {
    const options = { cwd, timeout, env: { ...process.env, ...env }, maxBuffer: 2 ** 26 };
    return (await promisify(execFile)(command, args, options)).stdout;
  } catch (error) {
    error.message += `${error.stdout}${error.killed ? '\nIt did not end in time.' : ''}`;
    throw error;
  }
}

export function npmInstall(app, source, env) {
  return run(app, 'npm', ['install', '--prefer-offline', '--no-audit', source], { env });
}

/** Commits the working tree, as it is now, to a repository of its own, and gives its git URL. */
export async function snapshot(folder) {
  const listed = await run(ROOT, 'git', ['ls-files', '-coz', '--exclude-standard']);
  for (const file of listed.split('\0').filter((file) => file && existsSync(join(ROOT, file)))) {
    await cp(join(ROOT, file), join(folder, file));
  }
  const settings = ['user.name=Pitstop', 'user.email=', 'commit.gpgsign=false'];
  const git = (...args) => run(folder, 'git', [...settings.flatMap((s) => ['-c', s]), ...args]);
  await git('init');
  await git('add', '.');
  await git('commit', '-m', 'Snapshot');
  return `git+${pathToFileURL(folder)}`;
}

/** Packs a snapshot, which builds it, and gives the tarball's path. */
export async function pack(folder) {
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const printed = await run(folder, 'npm', ['pack', '--silent']);
  return join(folder, printed.trim().split('\n').at(-1));
}

export async function createApp(name, folder) {
  await cp(join(ROOT, 'test/package', name), folder, { recursive: true });
  await cp(join(ROOT, 'test/package/app'), join(folder, 'src'), { recursive: true });
}

/**
 * To install a git URL, npm installs the clone's dev dependencies, and better-sqlite3 may compile
 * for minutes. These settings offer it the checkout's binary as a prebuilt one.
 */
export async function prebuiltSqlite(folder) {
  const sqlite = join(ROOT, 'node_modules/better-sqlite3');
  const { version } = JSON.parse(await readFile(join(sqlite, 'package.json'), 'utf8'));
  const target = `node-v${process.versions.modules}-${process.platform}-${process.arch}`;
  const tarball = join(folder, `better-sqlite3-v${version}-${target}.tar.gz`);
  await mkdir(folder);
  await run(sqlite, 'tar', ['-czf', tarball, 'build/Release/better_sqlite3.node']);
  return { npm_config_better_sqlite3_local_prebuilds: folder };
}
