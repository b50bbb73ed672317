import { fork } from 'node:child_process';
import { once } from 'node:events';
import { modulesOfRelease } from '../../scripts/released.mjs';
import { end, own } from '../../test/servers/owned.mjs';
import { contenders } from '../contenders/index.mjs';

const MAIN = new URL('../child/main.mjs', import.meta.url);
const LONGEST_CALL = 10 * 60_000;

/** A fresh process that holds one contender, and runs the tasks of `child/` on request. */
export class Child {
  #process;
  #pending;

  constructor(contender, execArgv) {
    const { release } = contenders[contender];
    this.#process = fork(MAIN, [contender], {
      execArgv: ['--expose-gc', ...execArgv],
      env: {
        ...process.env,
        ...(release && { PITSTOP_BUILD: modulesOfRelease(release) }),
      },
      serialization: 'advanced',
      stdio: ['ignore', process.stderr, process.stderr, 'ipc'],
    });
    own(this.#process);
    this.signal = (name) => this.#process.kill(name);
    this.kill = () => end(this.#process);
    this.#process.on('message', ({ result, error }) =>
      error ? this.#pending.reject(new Error(error)) : this.#pending.resolve(result),
    );
    this.#process.on('exit', (code, signal) =>
      this.#pending?.reject(new Error(`The child process ended with ${signal ?? code}`)),
    );
  }

  /** One call at a time. */
  call(task, options) {
    let timer;
    return new Promise((resolve, reject) => {
      this.#pending = { resolve, reject };
      timer = setTimeout(() => reject(new Error(`"${task}" did not finish`)), LONGEST_CALL);
      this.#process.send({ task, options }, (error) => error && reject(error));
    }).finally(() => clearTimeout(timer));
  }

  /** Lets it exit by itself, which is when a profile is written. */
  async end() {
    if (!this.#process.connected) return;
    const timer = setTimeout(this.kill, 30_000);
    this.#process.disconnect();
    await once(this.#process, 'exit');
    clearTimeout(timer);
  }
}
