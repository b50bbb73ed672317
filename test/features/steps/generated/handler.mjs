import { RETRY_DELAY, STEP_TIMEOUT } from './program.mjs';
import { makeTry } from './work.mjs';

/**
 * One call of a generated handler. It logs each fact that could steer a handler, such as a result
 * or the winner of a race, and each step logs the facts that were known when it was called.
 */
export class HandlerCall {
  #facts = [];
  /** The failures that this call has seen and that are not final, in order. */
  #failures = [];
  /** The name of the step that each error came from. */
  #origins = new Map();
  #failuresBefore = new Map();
  #failuresBeforeWait = 0;
  #openWait;
  #thrown;
  /** The lanes that may fail or call another step, which a handler must await before it returns. */
  #lanesToAwait = [];

  constructor(run, process, message, context) {
    this.run = run;
    this.process = process;
    this.message = message;
    this.context = context;
  }

  async handle() {
    const { flow, path } = this.message;
    const forgotten = this.run.latestCalls.get(path)?.forgotten ?? [];
    this.run.latestCalls.set(path, this);
    this.#note({ kind: 'call', id: this.context.id, forgotten });
    try {
      await this.#block(this.run.program.flows[flow], '');
      await Promise.allSettled(this.#lanesToAwait);
    } catch (error) {
      this.#thrown = error;
      this.#note({ kind: 'throw', error: error.message });
      throw error;
    }
    this.#note({ kind: 'return' });
    return path;
  }

  #note(event) {
    return this.run.note(this.process, { message: this.message.path, ...event });
  }

  #learn(name, value, about) {
    this.#facts.push({ name, value, about });
    this.#note({ kind: 'fact', name, value, about });
  }

  /** The facts that the contract lets a later call see otherwise, because this one has thrown. */
  get forgotten() {
    const error = this.#thrown;
    if (!error) return [];
    const parts = [error, error.cause].flatMap((part) => [part, ...(part?.errors ?? [])]);
    const thrown = parts.flatMap((part) => this.#origins.get(part) ?? []);
    const counts = thrown.map((name) => this.#failuresBefore.get(name));
    const isSnooze = error instanceof this.run.library.SnoozeError;
    const kept = isSnooze ? Infinity : Math.max(this.#failuresBeforeWait, ...counts);
    const lost = this.#failures.filter((name, index) => index >= kept || thrown.includes(name));
    const first = this.#facts.findIndex(({ name }) => lost.includes(name));
    const later = first < 0 ? [] : this.#facts.slice(first);
    const follows = ({ name, about }) => about === 'choice' || lost.includes(name);
    return later.filter(follows).map(({ name }) => name);
  }

  /** `suffix` has the indexes of the enclosing loops, which make each name unique. */
  async #block(nodes, suffix, isInGroup = false) {
    for (const node of nodes) await this.#node(node, suffix, isInGroup);
  }

  async #node(node, suffix, isInGroup) {
    const name = node.name + suffix;
    switch (node.type) {
      case 'step':
        return this.#step(node, name, isInGroup);
      case 'group':
        return this.#group(node, name, suffix);
      case 'try':
        return this.#try(node, name, suffix);
      case 'throw':
        return this.#throw(node, name);
      case 'if':
        return this.#block(node.branches[await this.#node(node.on, suffix)], suffix);
      case 'loop':
        for (let turn = 0; turn < node.times; turn++) {
          await this.#block(node.body, `${suffix}.${turn}`);
        }
        return undefined;
      default:
        return this.#wait(node, name, isInGroup);
    }
  }

  async #step(node, name, isInGroup) {
    const { run, process } = this;
    const { attempts, tries, undo } = node;
    const own = { message: this.message.path, name };
    const extra = { facts: [...this.#facts], isInGroup };
    const options = {
      retry: attempts && { attempts, delay: RETRY_DELAY, maxDelay: RETRY_DELAY },
      timeout: [...tries, ...(undo?.tries ?? [])].includes('hangs') ? STEP_TIMEOUT : undefined,
      undo:
        undo &&
        ((result, details) =>
          makeTry(run, process, { ...own, kind: 'undo', plan: undo, extra: { result } }, details)),
    };
    const work = (details) =>
      makeTry(run, process, { ...own, kind: 'step', plan: node, extra }, details);
    this.#failuresBefore.set(name, this.#failures.length);
    try {
      const result = await this.context.step(name, work, options);
      this.#learn(name, `the result of try ${result.try}`, 'result');
      return result.value;
    } catch (error) {
      // A handler that has thrown may still have lanes, whose next steps Pitstop refuses.
      if (error.code === 'PITSTOP_INVALID') throw error;
      this.#origins.set(error, name);
      const isFinal = attempts || error instanceof run.library.UnrecoverableError;
      if (!isFinal) this.#failures.push(name);
      this.#learn(name, `${error.name}: ${error.message}`, 'failure');
      throw error;
    }
  }

  /** There is one wait at a time, so one that has lost a race is awaited before the next. */
  async #wait(node, name, isInGroup) {
    if (!isInGroup) await this.#openWait;
    const failureCount = this.#failures.length;
    const waiting = this.#beginWait(node, name);
    this.#openWait = waiting.catch(() => undefined);
    const end = await waiting;
    // A wait that is still open may not have reached the journal, so it counts only from here.
    this.#failuresBeforeWait = failureCount;
    this.#learn(name, JSON.stringify(end), 'wait');
    return end === null || (Array.isArray(end) && end.includes('dead')) ? 0 : 1;
  }

  async #beginWait({ type, duration, notice, flows }, name) {
    const { context, message } = this;
    if (type === 'sleep') return context.sleep(name, duration).then(() => null);
    if (type === 'waitFor') {
      if (notice) this.run.notify(context.id, name, notice);
      return context.waitFor(name, { timeout: duration });
    }
    const entries = flows.map((flow, index) => ({
      topic: flow ? 'flow' : 'plain',
      message: { flow, path: `${message.path}/${name}:${index}` },
    }));
    const ends = await context.children(name, entries);
    return ends.map(({ outcome, result }) => result ?? outcome);
  }

  async #group({ how, lanes, isClose, branches, rescue }, name, suffix) {
    if (lanes.some(([{ type }]) => type !== 'step')) await this.#openWait;
    this.#note({ kind: 'group', name, isClose });
    const running = lanes.map(async (lane, index) => {
      await this.#block(lane, suffix, true);
      return index;
    });
    const mayGoOn = (lane) => lane.length > 1 || lane[0].tries?.some((end) => end !== 'works');
    this.#lanesToAwait.push(...running.filter((_, index) => mayGoOn(lanes[index])));
    let winner;
    try {
      winner = await Promise[how](running);
    } catch (error) {
      this.#learn(name, `the failure of ${this.#origins.get(error) ?? 'all'}`, 'choice');
      if (!rescue) throw error;
      return this.#block(rescue, suffix);
    }
    this.#learn(name, `lane ${winner}`, 'choice');
    return this.#block(branches[winner === 0 ? 0 : 1], suffix);
  }

  async #try({ body, rescue, rethrows }, name, suffix) {
    try {
      await this.#block(body, suffix);
    } catch (error) {
      // A throw of the handler's own is not recorded, so no handler may be steered by one.
      if (error.isOwn) throw error;
      this.#learn(name, 'caught', 'choice');
      await this.#block(rescue, suffix);
      if (rethrows) throw rethrows === 'same' ? error : new Error(name, { cause: error });
      return;
    }
    this.#learn(name, 'passed', 'choice');
  }

  #throw({ how }, name) {
    const { UnrecoverableError, SnoozeError } = this.run.library;
    const happensOnce = how === 'once' || how === 'snooze';
    if (happensOnce && !this.run.isFirst(`${this.message.path} ${name}`)) return;
    const ErrorClass = how === 'fatal' ? UnrecoverableError : Error;
    const error = how === 'snooze' ? new SnoozeError(RETRY_DELAY) : new ErrorClass(name);
    throw Object.assign(error, { isOwn: true });
  }
}
