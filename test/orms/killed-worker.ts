// A process with a transactional handler for each ORM, which the test kills in the middle of its
// work. It sends the name of an ORM once that has both committed writes and uncommitted ones.
import 'reflect-metadata';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { PitstopEvents, PitstopModule, OnDeferredMessage } from '../../src/index.js';
import { ORMS } from './clients.mjs';

const [uri, tables] = JSON.parse(process.argv[2]);
process.on('disconnect', () => process.exit(1));

for (const [name, collection] of Object.entries<string>(tables)) {
  const orm = await ORMS[name](uri);
  let tellOfHang;
  const hangs = new Promise((resolve) => (tellOfHang = resolve));

  class Handler {
    @OnDeferredMessage('default', { transactional: true })
    async handle({ id }, { session }) {
      await orm.execute(session, `INSERT INTO ${collection}_effects VALUES ('${id}')`);
      if (id === 'm0') await new Promise(() => tellOfHang());
    }
  }
  const transactions = { run: orm.transaction };
  const options = { uri, collection, transactions, lockTime: '1s', concurrency: 4 };
  @Module({
    imports: [PitstopModule.forRoot({ type: 'postgres', ...options })],
    providers: [Handler],
  })
  class App {}

  const app = await NestFactory.create(App, { logger: false });
  const acked = new Promise((resolve) => app.get(PitstopEvents).on('acked', resolve));
  void Promise.all([hangs, acked]).then(() => process.send(name));
  await app.init();
}
