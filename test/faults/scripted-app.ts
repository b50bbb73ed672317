import { execFile, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const SCRIPT = fileURLToPath(new URL('app/scripted.mjs', import.meta.url));

/** Builds aside, as other commands may be using dist; and only what runs, which is far quicker. */
export async function buildLibrary() {
  await mkdir(join(ROOT, '.cache'), { recursive: true });
  const folder = await mkdtemp(join(ROOT, '.cache/processes-'));
  const tsc = ['node_modules/typescript/bin/tsc', '-p', 'tsconfig.build.json', '--noCheck'];
  const output = ['--declaration', 'false', '--outDir', join(folder, 'esm')];
  await promisify(execFile)(process.execPath, [...tsc, ...output], { cwd: ROOT });
  return { folder, dispose: () => rm(folder, { recursive: true, force: true }) };
}

/** The processes of one test, and all that they have said, each event with the app that it is `by`. */
export class ScriptedApps {
  private readonly events = [];
  private readonly apps = [];
  private readonly changes = new EventEmitter();

  constructor(private readonly build: string) {}

  spawn(settings: object) {
    const env = { ...process.env, PITSTOP_BUILD: this.build };
    const child = spawn(process.execPath, [SCRIPT, JSON.stringify(settings)], { env });
    const by = this.apps.length;
    const record = (event) => {
      this.events.push({ ...event, by });
      this.changes.emit('change');
    };
    const app = {
      by,
      output: '',
      /** The signal or the exit code. */
      ended: once(child, 'close').then(([code, signal]) => {
        record({ type: 'ended' });
        return signal ?? code;
      }),
      kill: (signal: NodeJS.Signals) => child.kill(signal),
      /** Lets a handler that `waits` return. */
      release: () => child.stdin.write('\n'),
    };
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on('line', (line) => {
        if (line.startsWith('{"type"')) record(JSON.parse(line));
        else app.output += `${line}\n`;
      });
    }
    this.apps.push(app);
    return app;
  }

  async start(settings: object) {
    const app = this.spawn(settings);
    const { by } = app;
    await this.until(() => this.said('ready', { by })[0] ?? this.said('ended', { by })[0]);
    if (this.said('ready', { by }).length === 0) throw new Error(`No boot:\n${app.output}`);
    return app;
  }

  said(type: string, fields = {}) {
    const wanted = Object.entries(fields);
    return this.events.filter(
      (event) => event.type === type && wanted.every(([key, value]) => event[key] === value),
    );
  }

  next(type: string, fields = {}) {
    return this.until(() => this.said(type, fields)[0]);
  }

  /** Asks again after each event, until `find` gives something. */
  async until(find: () => unknown): Promise<any> {
    for (;;) {
      const heard = this.events.length;
      const found = await find();
      if (found) return found;
      if (this.events.length === heard) await once(this.changes, 'change');
    }
  }

  async killAll() {
    for (const app of this.apps) app.kill('SIGKILL');
    await Promise.all(this.apps.map((app) => app.ended));
  }
}
