import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { connect } from './connection.mjs';
import { HandlerCall } from './handler.mjs';
import { RETRY_DELAY } from './program.mjs';

/** This leaves a message enough attempts for two crashes beside the failures of its program. */
const ATTEMPTS = 6;
const LOCK_TIME = 6_000;

/** Boots the Nest app of a process, and returns its `PitstopService`. */
export async function bootApp(run, process, { isWorker }) {
  const { library } = run;
  const { world } = run.program;
  const root = library.PitstopModule.forRoot({
    storage: connect(run, process, isWorker ? world.workerLatency : world.clientLatency),
    autoStart: isWorker,
    lockTime: LOCK_TIME,
    loopTime: '1 day',
    timeout: '1m',
    retry: { attempts: ATTEMPTS, delay: RETRY_DELAY, maxDelay: RETRY_DELAY },
    keepHistory: world.keepsHistory ? '1h' : undefined,
  });
  const flow = (message, context) => new HandlerCall(run, process, message, context).handle();
  const providers = [
    providerOf(library, 'flow', { steps: true }, flow),
    providerOf(library, 'plain', {}, ({ path }) => path),
  ];
  class App {}
  Module({ imports: [root], providers: isWorker || world.clientHasHandlers ? providers : [] })(App);
  const app = await NestFactory.createApplicationContext(App, {
    logger: false,
    abortOnError: false,
  });
  return app.get(library.PitstopService);
}

function providerOf(library, topic, options, handle) {
  class Handler {
    handle(message, context) {
      return handle(message, context);
    }
  }
  const { prototype } = Handler;
  const decorate = library.OnDeferredMessage(topic, options);
  decorate(prototype, 'handle', Object.getOwnPropertyDescriptor(prototype, 'handle'));
  Injectable()(Handler);
  return Handler;
}
