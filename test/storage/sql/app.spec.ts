import 'reflect-metadata';
import { EventEmitter, once } from 'node:events';
import { jest } from '@jest/globals';
import { Injectable } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import mongoose from 'mongoose';
import {
  OnDeferredMessage,
  PitstopModule,
  PitstopService,
  type PitstopOptions,
} from '../../../src/index.js';
import { postgresTable, sqlitePath } from '../../support/backends.js';
import { closeAfterEach } from '../helpers.js';

jest.setTimeout(60_000);

const { later, poolOf } = closeAfterEach();

@Injectable()
class Inbox extends EventEmitter {
  @OnDeferredMessage()
  receive(message: object) {
    this.emit('message', message);
  }
}

async function boot(options: PitstopOptions) {
  const app = await Test.createTestingModule({
    imports: [PitstopModule.forRoot(options)],
    providers: [Inbox],
  }).compile();
  later(() => app.close());
  // Listen before `init`, which may deliver a message that an earlier app stored.
  const delivered = once(app.get(Inbox), 'message').then(([message]) => message);
  await app.init();
  return { app, pitstop: app.get(PitstopService), delivered };
}

const OPTIONS: Record<string, () => PitstopOptions | Promise<PitstopOptions>> = {
  'a SQLite file': () => ({ type: 'sqlite', path: sqlitePath() }),
  'a PostgreSQL uri': async () => {
    const { uri, table } = await postgresTable();
    return { type: 'postgres', uri, collection: table };
  },
  'a PostgreSQL pool of one': async () => {
    const { uri, table } = await postgresTable();
    return { type: 'postgres', pool: poolOf({ connectionString: uri, max: 1 }), collection: table };
  },
};

describe.each(Object.keys(OPTIONS))('an app on %s', (name) => {
  const message = { id: 'a', text: 'a\0b', at: new Date(0), count: 1n };

  it('delivers, with no Mongo connection', async () => {
    const { pitstop, delivered } = await boot(await OPTIONS[name]!());
    await pitstop.store(message, { in: 20 });
    expect(await delivered).toEqual(message);
    expect(mongoose.connections.filter(({ readyState }) => readyState !== 0)).toEqual([]);
  });

  it('delivers what an app stored before it closed', async () => {
    const options = await OPTIONS[name]!();
    const first = await boot({ ...options, autoStart: false });
    await first.pitstop.store(message, { in: 0 });
    await first.app.close();
    expect(await (await boot(options)).delivered).toEqual(message);
  });
});

it('delivers a message once its PostgreSQL transaction commits, without the leasing loop', async () => {
  const { uri, table } = await postgresTable();
  const pool = poolOf({ connectionString: uri });
  const { pitstop, delivered } = await boot({
    type: 'postgres',
    pool,
    collection: table,
    loopTime: '1h',
  });
  const session = await pool.connect();
  later(() => session.release());

  for (const end of ['ROLLBACK', 'COMMIT']) {
    await session.query('BEGIN');
    await pitstop.store({ id: end }, { in: 0, session });
    await session.query(end);
  }
  expect(await delivered).toEqual({ id: 'COMMIT' });
  expect(await pitstop.get('ROLLBACK')).toBeNull();
});
