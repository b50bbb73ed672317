// Follows the plan in the payload of a message with steps, and tells the model what happens.
import { checkBranch, checkStepEnd, checkStepStart, checkUndoStart } from '../checks/sagas.mjs';
import { withHeaders } from './headers.mjs';

/** One call of a handler with steps. */
export class PlanCall {
  /** How many functions of the app are at work in this call. */
  #working = 0;
  /** The failures that this call has caught, and that Pitstop forgets if the handler throws now. */
  #forgettable = [];
  /** The errors that the steps of this call have thrown at the handler. */
  #stepErrors = new Set();

  /** `actor` has the functions `work` and `act` of the handler. */
  constructor(simulation, run, actor) {
    const [{ message, context }] = run.items;
    Object.assign(this, { simulation, run, actor, message, context });
    this.model = simulation.model;
    this.saga = simulation.sagas.of(message.name, context.deliveryKey);
  }

  /** Follows the plan, and then calls `finish`, which stands for the code after the last step. */
  async follow(finish) {
    // A step or a wait may never settle, so the run counts as open only while the app works.
    this.model.endRun(this.run);
    try {
      for (const [index, part] of (this.message.plan ?? []).entries()) {
        await this.#perform(part, `${this.message.name}#${index}`);
      }
      return await this.#atWork(this.context.signal, finish);
    } catch (error) {
      this.#noteThrow(error);
      throw error;
    }
  }

  #perform(part, name) {
    if (part.kind === 'step') return this.#step(part, name);
    if (part.kind === 'catch') return this.#catch(part, name);
    if (part.kind === 'race') return this.#race(part, name);
    this.#forgettable = [];
    if (part.kind === 'sleep') return this.context.sleep(name, part.lasts);
    if (part.kind === 'children') return this.#children(part, name);
    return this.context.waitFor(name, { notices: ['notice'], timeout: part.lasts });
  }

  async #children({ children }, name) {
    this.model.addChildren(this.message.name, children);
    this.saga.children.set(name, children);
    const entries = children
      .map((child) => withHeaders(this.simulation.world, child))
      .map(({ payload, options }) => ({ message: payload, ...options }));
    this.model.heardOf(children, await this.context.children(name, entries));
  }

  async #catch(part, name) {
    let branch = 0;
    try {
      await this.#step(part.step, `${name}t`);
    } catch (error) {
      branch = 1;
      const isFinal =
        part.step.retry || error instanceof this.simulation.library.UnrecoverableError;
      if (!isFinal) this.#forgettable.push(name);
    }
    await this.#branch(part, name, branch);
  }

  async #race(part, name) {
    const racers = part.racers.map(async (racer, index) => {
      await this.#perform(racer, `${name}r${index}`);
      return index;
    });
    await this.#branch(part, name, await Promise[part.method](racers));
    if (!part.leavesLoser) await Promise.allSettled(racers);
  }

  #branch(part, name, index) {
    const onStart = () => checkBranch(this.simulation, this.saga, name, index);
    return this.#step(part.branches[index], `${name}b${index}`, onStart);
  }

  async #step(part, name, onStart) {
    const { simulation, model, saga, context } = this;
    const step = saga.stepOf(name, part);
    const work = async (details) => {
      model.stepStarted(name, context.deliveryKey);
      checkStepStart(simulation, saga, step);
      onStart?.();
      try {
        return await this.#try(name, part, step.tries, details);
      } finally {
        checkStepEnd(simulation, saga, step);
      }
    };
    const undo = (result, details) => {
      checkUndoStart(simulation, saga, step, result);
      return this.#try(`the undo of ${name}`, part.undo, step.undos, details);
    };
    const { retry, timeout } = part;
    const options = simulation.world.uses.sagas && { retry, timeout, undo: part.undo && undo };
    try {
      await context.step(name, work, ...(options ? [options] : []));
    } catch (error) {
      this.#stepErrors.add(error);
      throw error;
    }
    model.stepRecorded(name, context.deliveryKey);
  }

  /** Makes one try of a step or an undo, and adds it to `tries`. Its result is its position. */
  #try(name, { takes, script, ignoresSignal }, tries, details) {
    const { simulation, actor } = this;
    // The steps of release 0.2.0 get no signal of their own.
    const { deliveryKey, signal = this.context.signal } = details;
    const tried = { startedAt: simulation.now, endedAt: Infinity, signal, run: this.run };
    const position = tries.push(tried) - 1;
    simulation.log(this.run.process.name, 'tries', name);
    return this.#atWork(signal, async () => {
      try {
        await actor.work(takes, ignoresSignal ? new AbortController().signal : signal);
        await actor.act({ name, script }, { deliveryKey, signal });
        tried.hasFinished = true;
        return position;
      } catch (error) {
        tried.error = error;
        if (error.holds) this.model.addPossibleHold(this.run.topic, error.duration);
        throw error;
      } finally {
        tried.endedAt = simulation.now;
        tried.wasAborted = signal.aborted;
        simulation.log(this.run.process.name, 'ends', name, tried.error?.message ?? 'well');
      }
    });
  }

  /** Pitstop may give the slot away once `signal` has aborted, so the work counts only till then. */
  async #atWork(signal, work) {
    const { model, run } = this;
    if (signal.aborted) return work();
    let isCounted = true;
    const stop = () => {
      if (isCounted) this.#working--;
      isCounted = false;
      if (this.#working === 0) model.endRun(run);
    };
    this.#working++;
    model.resumeRun(run);
    signal.addEventListener('abort', stop);
    try {
      return await work();
    } finally {
      stop();
    }
  }

  /** A step of a plan begins after the catches before it, so its failure forgets none of them. */
  #noteThrow(error) {
    const isOfStep = [error, ...(error.errors ?? [])].some((each) => this.#stepErrors.has(each));
    const isSnooze = error instanceof this.simulation.library.SnoozeError;
    if (isOfStep || isSnooze || this.context.signal.aborted) return;
    for (const name of this.#forgettable) this.saga.mayHaveForgotten.add(name);
  }
}
