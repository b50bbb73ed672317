import { HELD, SECOND, T0 } from '../../support/app.js';
import { bootVersion } from './versions.js';

/** How far the fake clocks move at a time. */
export const STEP = 5 * SECOND;
/** An app hears of another's writes in real time, and many quick steps may pass before it does. */
const MOST_STEPS = 500;

/** Apps of either version on one store. Each has its own client, and their fake clocks agree. */
export class Fleet {
  apps = [];
  now = T0;
  private readonly appsEver = [];

  constructor(private readonly store) {}

  /** The warnings and errors of every app, those that have left included. */
  get logs() {
    return this.appsEver.flatMap(({ logs }) => logs);
  }

  async join(library, providers) {
    // SQLite has no wake-ups, so its store asks for a quick leasing loop.
    const { loopTime } = this.store.options;
    // An app that leaves finishes what it has started, as it would in a deploy.
    const options = { loopTime, drainTime: '1m' };
    const storage = this.store.storage(library);
    const app = await bootVersion(library, { storage, now: this.now, providers, options });
    this.apps.push(app);
    this.appsEver.push(app);
    return app;
  }

  async leave(app) {
    this.apps = this.apps.filter((other) => other !== app);
    await app.close();
  }

  /** Moves every clock at once, and lets the apps compete for what is due. Handlers may stay open. */
  async step() {
    this.now += STEP;
    for (const { tester } of this.apps) tester.skip(STEP);
    await Promise.all(this.apps.map(({ tester }) => tester.advance(0, HELD)));
  }

  async stepUntil(isReached: () => boolean | Promise<boolean>) {
    for (let steps = 0; !(await isReached()); steps++) {
      if (steps === MOST_STEPS) throw new Error(`The fleet did not get there in ${steps} steps.`);
      await this.step();
    }
  }

  async drain() {
    await this.stepUntil(async () => (await this.apps[0].pitstop.list()).items.length === 0);
  }
}
