import { contenders } from '../contenders/index.mjs';
import { server } from '../servers/index.mjs';
import { Child } from './child.mjs';

/** One run of one scenario by one contender. What it makes is thrown away when it ends. */
export class Trial {
  #children = [];
  #databases = [];

  constructor({ name, contender, options }) {
    this.name = name;
    this.contender = contender;
    this.options = options;
  }

  /** How many messages to use: `slow` for a peer that would take minutes over `full`. */
  size(full, slow = full) {
    const size = contenders[this.contender].slow ? slow : full;
    return Math.max(20, Math.round(size * this.options.scale));
  }

  /** `role` names its profile. */
  spawn(role) {
    const { profile } = this.options;
    const file = `${this.name}-${role}-${this.#children.length}.cpuprofile`;
    const profiled = profile && this.contender.startsWith('pitstop');
    const flags = ['--cpu-prof', `--cpu-prof-dir=${profile}`, `--cpu-prof-name=${file}`];
    const child = new Child(this.contender, profiled ? flags : []);
    this.#children.push(child);
    return child;
  }

  async database() {
    const database = await (await server(contenders[this.contender].server)).createDatabase();
    this.#databases.push(database);
    return database;
  }

  async end() {
    await Promise.all(this.#children.map((child) => child.end()));
    for (const database of this.#databases) await database.drop();
  }
}
