// node on-sql.js OPTIONS_AS_JSON
// Delivers one message on a SQL backend, prints it, and has to end by itself.
import { Injectable, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { OnDeferredMessage, PitstopEvents, PitstopModule, PitstopService } from 'nestjs-pitstop';

@Injectable()
class Printer {
  @OnDeferredMessage('print')
  print({ text }: { text: string }) {
    console.log(text);
  }
}

@Module({ imports: [PitstopModule.forRoot(JSON.parse(process.argv[2]))], providers: [Printer] })
class RootModule {}

async function main() {
  const app = await NestFactory.createApplicationContext(RootModule, { logger: ['error'] });
  const acked = new Promise((resolve) => app.get(PitstopEvents).on('acked', resolve));
  await app.get(PitstopService).store({ text: 'delivered' }, { topic: 'print' });
  await acked;
  await app.close();
}

void main();
