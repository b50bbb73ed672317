import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { connect } from '../machine/connection.mjs';
import { EVENTS, isCopyTopic } from '../scenario/subscribers.mjs';
import { handlerFor } from './handlers.mjs';

export const HANDLER_TIMEOUT = 8_000;
const RESTART_AFTER = 2_000;

/** One life of one replica: a Nest app, from its boot until it is closed or crashes. */
export class Process {
  isUp = false;
  hasExited = false;
  /** The latest end of a lease that this process has asked for. */
  leasesEndAt = 0;
  /** How many leases of other processes' messages it has ended. */
  reclaimed = 0;
  /** The functions that roll back its open transactions. */
  openTransactions = new Set();

  /** The headers of the call that is being made. */
  #currentHeaders;

  /** `topics` has the options of its handlers by topic. It is empty for a process that only stores. */
  constructor(simulation, name, topics) {
    this.simulation = simulation;
    this.name = name;
    this.topics = topics;
  }

  /** Whether this process takes the messages of a topic. Any subscriber makes it take `EVENTS`. */
  handles(topic) {
    if (topic === EVENTS) {
      return Object.keys(this.topics).some((each) => isCopyTopic(each) && this.handles(each));
    }
    const options = this.topics[topic];
    if (!options || options.isLeftOut) return false;
    const isSplit = options.service !== undefined && this.simulation.fleet.workers.length > 1;
    return !isSplit || options.service === Number(this.name.at(-1)) % 2;
  }

  async start() {
    const { scheduler, database } = this.simulation;
    this.startedAt = scheduler.now;
    const storage = connect(this.simulation, this, await database.clientOf(this.name));
    scheduler.after(0, this, () => this.#boot(storage).catch((error) => this.#failed(error)));
  }

  /** Shuts the app down in good order, and then calls `onExit`. */
  stop(onExit) {
    this.isUp = false;
    this.onExit = onExit;
    this.simulation.scheduler.after(0, this, async () => {
      await this.app.close();
      this.#exit();
    });
  }

  /**
   * Runs the synchronous part of `work` with these headers. The simulation has no async contexts,
   * so a field stands in for the app's `AsyncLocalStorage`.
   */
  inRequest(headers, work) {
    this.#currentHeaders = headers;
    try {
      return work();
    } finally {
      this.#currentHeaders = undefined;
    }
  }

  crash() {
    if (this.hasExited) return;
    const { scheduler, model, fleet } = this.simulation;
    model.addCrash(this);
    this.#exit();
    if (!this.onExit) scheduler.outside(RESTART_AFTER, () => fleet.replace(this));
  }

  #exit() {
    const { scheduler, model } = this.simulation;
    this.isUp = false;
    this.hasExited = true;
    this.exitedAt = scheduler.now;
    model.exited(this);
    for (const rollBack of [...this.openTransactions]) rollBack();
    if (this.onExit) scheduler.outside(0, this.onExit);
  }

  #failed(error) {
    // A boot that meets a storage fault may fail, as that of any app would.
    const isExcused = this.simulation.model.hasTrouble(['storage']);
    if (!isExcused) this.simulation.fail('boot', error.stack);
    this.crash();
  }

  async #boot(storage) {
    const { simulation } = this;
    const { library, world } = simulation;
    const context = { capture: () => this.#currentHeaders, restore: (_, next) => next() };
    const root = library.PitstopModule.forRoot({
      storage,
      worker: { name: this.name },
      concurrency: world.concurrency,
      lockTime: world.lockTime,
      timeout: HANDLER_TIMEOUT,
      requestTimeout: 3_000,
      drainTime: 3_000,
      retry: { attempts: 3, delay: 1_000, maxDelay: 2_000 },
      keepHistory: world.keepHistory ? '1h' : undefined,
      keepDead: world.keepDead,
      ...(world.uses.headers && { context }),
    });
    const providers = Object.keys(this.topics)
      .filter((topic) => topic !== EVENTS && this.handles(topic))
      .map((topic) => this.#providerOf(topic));
    class App {}
    Module({ imports: [root], providers })(App);
    this.app = await NestFactory.createApplicationContext(App, {
      logger: false,
      abortOnError: false,
    });
    this.runtime = this.app.get(Symbol.for('pitstop:runtime'));
    this.origin = this.runtime.engine?.origin;
    this.pitstop = this.app.get(library.PitstopService);
    this.app.get(library.PitstopEvents).on('leaseLost', (event) => simulation.leaseLost(event));
    this.isUp = true;
    this.upSince = simulation.now;
  }

  #providerOf(topic) {
    const { service, isLeftOut, ...options } = this.topics[topic];
    const [name, subscriber] = topic.split('/');
    if (subscriber) options.subscriber = subscriber;
    const { OnDeferredBatch, OnDeferredMessage } = this.simulation.library;
    const handle = handlerFor(this.simulation, this, topic);
    class Handler {
      handle(message, context) {
        return handle(message, context);
      }
    }
    const decorate = (options.size ? OnDeferredBatch : OnDeferredMessage)(name, options);
    const { prototype } = Handler;
    decorate(prototype, 'handle', Object.getOwnPropertyDescriptor(prototype, 'handle'));
    Injectable()(Handler);
    return Handler;
  }
}
