import { fork } from 'node:child_process';
import { EventEmitter, on } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { end, own } from './owned.mjs';
import { inTime } from './wait.mjs';

/** The worker and producer processes of one run. What they print goes beside their histories. */
export class Fleet {
  #apps = new Set();
  #started = 0;
  #news = new EventEmitter();

  constructor(settings, log) {
    this.settings = settings;
    this.log = log;
  }

  /** Resolves once the app has booted. */
  async start(role) {
    const name = `${role}-${++this.#started}`;
    const outputPath = join(this.settings.folder, `${name}.log`);
    const output = openSync(outputPath, 'a');
    const script = new URL(`../app/${role}.mjs`, import.meta.url);
    const stdio = ['ignore', output, output, 'ipc'];
    const child = own(fork(script, [JSON.stringify({ ...this.settings, name })], { stdio }));
    closeSync(output);

    const exited = new Promise((resolve) => child.once('exit', (code, by) => resolve(by ?? code)));
    const app = { name, child, exited, expectedEnd: undefined };
    this.#apps.add(app);
    void exited.then((cause) => {
      this.#apps.delete(app);
      if (cause !== app.expectedEnd) this.log('crash', { victim: name, cause });
    });

    const booted = new Promise((resolve, reject) => {
      child.on('message', ({ type, id }) => {
        if (type === 'ready') resolve(app);
        else this.#news.emit('running', { worker: app, id });
      });
      void exited.then(() => {
        reject(
          new Error(`${name} did not boot:\n${readFileSync(outputPath, 'utf8').slice(-2_000)}`),
        );
      });
    });
    return inTime(`${name} to boot`, booted);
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
