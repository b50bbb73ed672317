import { execFile, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { copyFile, mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const node = (...args: string[]) =>
  promisify(execFile)(process.execPath, args, { cwd: ROOT }).catch((error) => {
    throw new Error(`${error.message}${error.stdout}`);
  });

/** Builds what `npm start` builds, but aside: other suites and commands may be using dist. */
export async function buildExample() {
  await mkdir(join(ROOT, '.cache'), { recursive: true });
  const folder = await mkdtemp(join(ROOT, '.cache/example-'));
  const dispose = () => rm(folder, { recursive: true, force: true });
  const config = join(folder, 'tsconfig.json');
  try {
    await copyFile(join(ROOT, 'package.json'), join(folder, 'package.json'));
    await node('scripts/build.mjs', join(folder, 'dist'), '--to-run');
    const compilerOptions = { outDir: 'app', noCheck: true };
    await writeFile(
      config,
      JSON.stringify({ extends: '../../examples/tsconfig.build.json', compilerOptions }),
    );
    await node('node_modules/typescript/bin/tsc', '-p', config);
  } catch (error) {
    await dispose();
    throw error;
  }
  return { folder, dispose };
}

/** The example as a process of its own. */
export class ExampleApp {
  output = '';
  url = '';
  private readonly changes = new EventEmitter();
  private readonly child;
  private readonly closed;
  private ended = false;

  constructor(folder: string, settings: Record<string, string>) {
    const env = { ...process.env, PORT: '0', MONGODB_URI: '', ...settings };
    this.child = spawn(process.execPath, ['app/main.js'], { cwd: folder, env });
    for (const stream of [this.child.stdout, this.child.stderr]) {
      stream.setEncoding('utf8').on('data', (text) => {
        this.output += text;
        this.changes.emit('change');
      });
    }
    this.closed = once(this.child, 'close').then(() => {
      this.ended = true;
      this.changes.emit('change');
    });
  }

  async ready() {
    [, this.url] = await this.printed(/Reminders: (\S+)\/reminders/);
    return this;
  }

  async printed(pattern: RegExp) {
    for (;;) {
      const match = pattern.exec(this.output);
      if (match) return match;
      if (this.ended) throw new Error(`The app ended without printing ${pattern}:\n${this.output}`);
      await once(this.changes, 'change');
    }
  }

  async delivery(text: string) {
    const [, at, dueAt] = await this.printed(
      new RegExp(`(\\S+) Reminder: "${text}" \\(due (\\S+)\\)`),
    );
    return { at, dueAt };
  }

  async request(method: string, path: string, body?: object) {
    const headers = { 'content-type': 'application/json' };
    const response = await fetch(this.url + path, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    return { status: response.status, body: text && JSON.parse(text) };
  }

  async kill(signal: NodeJS.Signals) {
    this.child.kill(signal);
    await this.closed;
  }
}
