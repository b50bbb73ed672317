import { Global, Inject, Injectable, Module } from '@nestjs/common';
import { MongooseModule } from '@nestjs/mongoose';
import { MemoryStorage, PitstopModule, PitstopService } from '../../src/index.js';
import { boot } from '../support/app.js';
import { describeMongo, mongoStore } from '../support/mongo.js';

/** A global module that stores a message in each of its shutdown hooks. */
function storingModule(name) {
  @Injectable()
  class Hooks {
    constructor(@Inject(PitstopService) private readonly pitstop) {}
    store = (hook) => this.pitstop.store({}, { id: `${name} ${hook}`, in: '1h' });
    onModuleDestroy = () => this.store(1);
    beforeApplicationShutdown = () => this.store(2);
    onApplicationShutdown = () => this.store(3);
  }
  @Global()
  @Module({ providers: [Hooks] })
  class Storing {}
  return Storing;
}

async function idsAfterShutdown(between, readerOptions) {
  const imports = [storingModule('first'), ...between, storingModule('last')];
  const { close, pitstop } = await boot({ options: null, imports });
  await close();
  await expect(pitstop.store({}, {})).rejects.toMatchObject({ code: 'PITSTOP_CLOSED' });
  const reader = await boot({ options: readerOptions });
  return (await reader.pitstop.list()).items.map(({ id }) => id).sort();
}

const ALL = ['first 1', 'first 2', 'first 3', 'last 1', 'last 2', 'last 3'];

it('lets a global module store as it shuts down, wherever it is imported', async () => {
  const storage = new MemoryStorage();
  expect(await idsAfterShutdown([PitstopModule.forRoot({ storage })], { storage })).toEqual(ALL);
});

describeMongo('with a borrowed connection', () => {
  it.each([[false], [true]])('does so too (Pitstop before Mongoose: %s)', async (isReversed) => {
    const uri = await mongoStore();
    const modules = [MongooseModule.forRoot(uri), PitstopModule.forRoot()];
    if (isReversed) modules.reverse();
    expect(await idsAfterShutdown(modules, { uri })).toEqual(ALL);
  });
});
