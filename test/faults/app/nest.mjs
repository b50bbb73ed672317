import 'reflect-metadata';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { MongooseModule } from '@nestjs/mongoose';
import { BUILD } from '../build.mjs';

export const importBuilt = (path) => import(pathToFileURL(resolve(BUILD, 'esm', path)).href);

export const library = await importBuilt('index.js');

/**
 * A Nest app that is yet to be initialised. With `borrow`, a URI, it has a Mongoose connection.
 *
 * @param {{ topic: string, options?: object, handle: Function }[]} handlers
 */
export async function createApp({ borrow, options }, handlers = []) {
  class AppModule {}
  Module({
    imports: [
      ...(borrow ? [MongooseModule.forRoot(borrow)] : []),
      library.PitstopModule.forRoot(options),
    ],
    providers: handlers.map(toProvider),
  })(AppModule);
  // `createApplicationContext` would initialise it at once.
  return NestFactory.create(AppModule, { logger: ['fatal', 'error', 'warn'], abortOnError: false });
}

function toProvider({ topic, options, handle, on = 'OnDeferredMessage' }) {
  class Handler {
    handle(message, context) {
      return handle(message, context);
    }
  }
  const method = Object.getOwnPropertyDescriptor(Handler.prototype, 'handle');
  library[on](topic, options)(Handler.prototype, 'handle', method);
  return Handler;
}
