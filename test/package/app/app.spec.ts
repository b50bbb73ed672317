import { Test } from '@nestjs/testing';
import { MemoryStorage, PitstopService } from 'nestjs-pitstop';
import { PitstopTester, storageConformance } from 'nestjs-pitstop/testing';
import { AppModule, Journal, PLAIN } from './app.module.js';

it('plays a month of deliveries with no database', async () => {
  const tester = new PitstopTester({ now: new Date('2027-01-01T00:00Z') });
  const app = await tester.install(Test.createTestingModule({ imports: [AppModule] })).compile();
  await app.init();

  await app.get(PitstopService).store({ text: 'weekly' }, { topic: PLAIN, every: '1 week' });
  const happened = await tester.advance('30 days');

  expect(happened).toHaveLength(4);
  expect(app.get(Journal).notes.map((note) => note.text)).toEqual(Array(4).fill('weekly'));
  await app.close();
});

describe('MemoryStorage', () => {
  const create = () => {
    const storage = new MemoryStorage();
    return () => storage;
  };
  storageConformance(create, { describe, it });
});
