// node main.js MONGODB_URI
// Uses the installed package as an app would, prints what it saw as JSON, and has to end by itself.
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { MongooseModule } from '@nestjs/mongoose';
import { ScheduleModule } from '@nestjs/schedule';
import { Types } from 'mongoose';
import { PitstopEvents, PitstopModule, PitstopService } from 'nestjs-pitstop';
import { AppModule, ENHANCED, Journal, PLAIN } from './app.module.js';

@Module({ imports: [MongooseModule.forRoot(process.argv[2]), ScheduleModule.forRoot(), AppModule] })
class RootModule {}

async function main() {
  const app = await NestFactory.create(RootModule, { logger: ['error'] });
  await app.listen(0, '127.0.0.1');
  const pitstop = app.get(PitstopService);
  const events = app.get(PitstopEvents);
  const { notes, steps } = app.get(Journal);

  async function deliver(topic: string | typeof ENHANCED, note: { text: string }) {
    const acked = new Promise((resolve, reject) => {
      events.on('acked', resolve);
      events.on('nacked', (event) => reject(new Error('Nacked', { cause: event })));
    });
    await pitstop.store(note, { topic, in: 200 });
    await acked;
  }

  // The app's own Mongoose decides which BSON classes these are.
  const note = {
    text: 'plain',
    at: new Date(0),
    owner: new Types.ObjectId('0123456789abcdef01234567'),
  };
  await deliver(PLAIN, note);
  await deliver(ENHANCED, { text: 'enhanced' });
  const [delivered] = notes as (typeof note)[];

  const report = {
    delivered,
    typesKept: delivered.at instanceof Date && delivered.owner instanceof Types.ObjectId,
    steps,
    left: (await pitstop.list()).items,
    dashboard: await fetchWithAssets(`${await app.getUrl()}/pitstop`),
    hints: {
      sqlite: await bootError({ type: 'sqlite', path: 'unused.sqlite' }),
      postgres: await bootError({ type: 'postgres', uri: 'postgres://127.0.0.1/unused' }),
    },
  };
  await app.close();
  console.log(JSON.stringify(report));
}

async function fetchWithAssets(page: string) {
  const get = async (link: string) => {
    const response = await fetch(new URL(link, page));
    const type = response.headers.get('content-type')?.split(';')[0];
    return { status: response.status, type, text: await response.text() };
  };
  const html = await get(page);
  const assets = [...html.text.matchAll(/(?:src|href)="([^"]+)"/g)].map(([, link]) => get(link));
  const files = [html, ...(await Promise.all(assets))];
  return files.map(({ text, ...rest }) => ({ ...rest, length: text.length }));
}

async function bootError(options: Parameters<typeof PitstopModule.forRoot>[0]) {
  try {
    const app = await NestFactory.createApplicationContext(PitstopModule.forRoot(options), {
      logger: false,
      abortOnError: false,
    });
    await app.close();
    return 'It booted';
  } catch (error) {
    return (error as Error).message;
  }
}

void main();
