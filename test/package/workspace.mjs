// Copies of the project and of the apps that use it, outside the checkout.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { cp, readFile, symlink } from 'node:fs/promises';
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

export function npmInstall(app, ...sources) {
  return run(app, 'npm', ['install', '--prefer-offline', '--no-audit', ...sources]);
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

/** Spares a snapshot an install of its own. */
export function lendModules(folder) {
  return symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
}

/** Packs a snapshot as the fresh clone that it is, and gives the tarball's path. */
export async function pack(folder) {
  const printed = await run(folder, 'npm', ['pack', '--silent']);
  return join(folder, printed.trim().split('\n').at(-1));
}

export async function createApp(name, folder) {
  await cp(join(ROOT, 'test/package', name), folder, { recursive: true });
  await cp(join(ROOT, 'test/package/app'), join(folder, 'src'), { recursive: true });
}

/** The README's first sample, and what it says to install on a version of Nest. */
export async function readme(nest) {
  const text = await readFile(join(ROOT, 'README.md'), 'utf8');
  return {
    sample: /```ts\n([^]*?)```/.exec(text)[1],
    packages: new RegExp(`On Nest ${nest}:\\s+\`\`\`sh\\s+npm install (.*)`)
      .exec(text)[1]
      .split(' '),
  };
}

/** What the page of the backends says to install for a database on Nest 11. */
export async function packagesFor(database) {
  const text = await readFile(join(ROOT, 'docs/backends.md'), 'utf8');
  return new RegExp(`For ${database} on Nest 11:\\s+\`\`\`sh\\s+npm install (.*)`)
    .exec(text)[1]
    .split(' ');
}

/** Starts a server. `printed` resolves with the first match of a pattern in its output. */
export function serve(cwd, script, env) {
  const child = spawn(process.execPath, [script], {
    cwd,
    env: { ...process.env, NO_COLOR: '1', ...env },
  });
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => child.emit('printed', (output += text)));
  }
  return {
    async printed(pattern) {
      const ended = closed.then(() => 'ended');
      while (!pattern.test(output)) {
        if ((await Promise.race([once(child, 'printed'), ended])) !== 'ended') continue;
        throw new Error(`It ended without printing ${pattern}:\n${output}`);
      }
      return pattern.exec(output);
    },
    stop: () => (child.kill(), closed),
  };
}
