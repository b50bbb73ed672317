import { inspect } from 'node:util';
import { Module } from '@nestjs/common';
import { MemoryStorage, PitstopModule } from '../../src/index.js';
import { boot, handler, next } from '../support/app.js';

it.each<[object, RegExp]>([
  [{ lockTme: '1m' }, /Unknown PitstopModule option "lockTme". Did you mean `lockTime`\?/],
  [{ password: 's3cret' }, /Did you mean `pass`/],
  [{ zzzzzzzz: 1 }, /The nearest is `\w+`; the valid ones are type, /],
  [{ type: 'mongodb' }, /`type` must be one of "mongo", /],
  [{ concurrency: '5 jobs' }, /`concurrency` must be a whole number of 1 or more; got "5 jobs"/],
  [
    { concurrency: 0, autoStart: 'later' },
    /`concurrency` must .* `autoStart` must be true or false/,
  ],
  [{ lockTime: 30 }, /`lockTime` must be at least 100 ms.*'30s'/],
  [{ loopTime: '500' }, /`loopTime`.*unit/],
  [{ timeout: null }, /`timeout`/],
  [{ retry: { attempt: 3 } }, /Did you mean `attempts`/],
  [{ maxMessageSize: 2 ** 24 }, /`maxMessageSize`/],
  [{ uri: 'mysql://u:s3cret@db' }, /`uri` must begin with 'mongodb:/],
  [{ uri: 'mongodb://u:s3cret@' }, /open Pitstop's storage/],
  [{ uri: 'mongodb://u:s3cret@127.0.0.1:port/db' }, /open Pitstop's storage/],
  [{ host: 'u:s3cret@db' }, /`host` must be a bare host name/],
  [{ host: 'db:27017' }, /with the port in `port`/],
  [{ hosts: 'db:27017' }, /`hosts` must be a list/],
  [{ uri: 'mongodb://db', host: 'db' }, /only one of `uri` and `host`/],
  [{ port: 27017 }, /`port` needs `host`/],
  [{ host: 'db', user: 'u' }, /both `user` and `pass`/],
  [{ host: 'db', user: 'u', pass: ['s3cret'] }, /`pass` must be text/],
  [{ user: 'u', pass: 's3cret' }, /cannot change the app's Mongoose connection/],
  [{ path: 'a.sqlite' }, /set type: 'sqlite'/],
  [{ type: 'sqlite' }, /needs `path`/],
  [{ type: 'postgres' }, /needs `uri` or `pool`/],
  [{ storage: {} }, /`storage` must be a PitstopStorage/],
  [{ storage: new MemoryStorage(), type: 'memory' }, /leave out `type`/],
  [{}, /no Mongoose connection to borrow. Import MongooseModule.forRoot\(uri\)/],
  [{ connectionName: 'jobs' }, /connectionName: "jobs"/],
])(
  'a wrong option fails the boot with an error that names the fix and shows no password (%#)',
  async (options, fix) => {
    const error = await boot({ options }).catch((thrown) => thrown);
    expect(error.message).toMatch(fix);
    expect(inspect(error, { depth: 9 })).not.toContain('s3cret');
  },
);

@Module({ providers: [{ provide: 'TYPE', useValue: 'memory' }], exports: ['TYPE'] })
class ConfigModule {}

class Factory {
  createPitstopOptions() {
    return { type: 'memory' as const };
  }
}

it.each([
  [
    'useFactory',
    { imports: [ConfigModule], inject: ['TYPE'], useFactory: async (type) => ({ type }) },
  ],
  ['useClass', { useClass: Factory }],
])('forRootAsync takes %s', async (_, options) => {
  const { pitstop, events } = await boot({
    options: null,
    imports: [PitstopModule.forRootAsync(options)],
    providers: [handler('default', () => {})],
  });
  const acked = next(events, 'acked');
  const { id } = await pitstop.store({}, {});
  expect(await acked).toMatchObject([{ id }]);
});

it('a second forRoot fails the boot', async () => {
  const imports = [PitstopModule.forRoot({ type: 'memory' })];
  await expect(boot({ options: { type: 'memory' }, imports })).rejects.toThrow(
    /imported 2 times.*import it once/,
  );
});
