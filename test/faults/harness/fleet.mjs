import { fork } from 'node:child_process';
import { EventEmitter, on } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { modulesOfRelease } from '../../../scripts/released.mjs';
import { end, own } from '../../servers/owned.mjs';
import { inTime } from '../../servers/wait.mjs';

/** The worker and producer processes of one run. What they print goes beside their histories. */
export class Fleet {
  #apps = new Set();
  #started = 0;
  #news = new EventEmitter();

  constructor(settings, log) {
    this.settings = settings;
    this.log = log;
  }

  /**
   * Resolves once the process has booted. It gets two tries, as a stall can bring on an election.
   * `options.release` names a release to run in place of the build that is tested, and
   * `options.temporary` frees a producer from storing a share of the plan's messages.
   */
  start(role, options = {}) {
    const booted = this.#boot(role, options).catch((error) => {
      console.warn(`Trying once more: ${error.message}`);
      return this.#boot(role, options);
    });
    return inTime(`a ${role} to boot`, booted);
  }

  running(role) {
    return [...this.#apps].filter((app) => app.name.startsWith(role) && !app.expectedEnd);
  }

  #boot(role, { release, temporary = false }) {
    const name = `${role}-${++this.#started}`;
    const outputPath = join(this.settings.folder, `${name}.log`);
    const output = openSync(outputPath, 'a');
    const script = new URL(`../app/${role}.mjs`, import.meta.url);
    const stdio = ['ignore', output, output, 'ipc'];
    const env = { ...process.env };
    if (release) env.PITSTOP_BUILD = dirname(modulesOfRelease(release));
    const settings = JSON.stringify({ ...this.settings, name, temporary });
    const child = own(fork(script, [settings], { stdio, env }));
    closeSync(output);

    const exited = new Promise((resolve) => child.once('exit', (code, by) => resolve(by ?? code)));
    const app = { name, child, exited, booted: false, expectedEnd: undefined };
    this.#apps.add(app);
    void exited.then((cause) => {
      this.#apps.delete(app);
      if (app.booted && cause !== app.expectedEnd) this.log('crash', { victim: name, cause });
    });

    return new Promise((resolve, reject) => {
      child.on('message', ({ type, id }) => {
        if (type === 'ready') resolve(Object.assign(app, { booted: true }));
        else this.#news.emit('running', { worker: app, id });
      });
      void exited.then(() => {
        // One that was ended on purpose must not be started again.
        if (app.booted || app.expectedEnd) return;
        reject(
          new Error(`${name} did not boot:\n${readFileSync(outputPath, 'utf8').slice(-2_000)}`),
        );
      });
    });
  }

  /** The next long message to start that `matches`, as `{ worker, id }`. */
  nextRun(matches = () => true) {
    const find = async () => {
      for await (const [run] of on(this.#news, 'running')) if (matches(run)) return run;
    };
    return inTime('a long message to start', find());
  }

  end(app, signal) {
    app.expectedEnd = signal;
    return inTime(`${app.name} to end on ${signal}`, end(app.child, signal));
  }

  /** A producer ends once it has stored its share, and all of that is gone from the storage. */
  finish(producer) {
    producer.expectedEnd = 0;
    if (producer.child.connected) producer.child.send('stop');
    return producer.exited;
  }

  endAll(signal) {
    return Promise.all([...this.#apps].map((app) => this.end(app, signal)));
  }
}
