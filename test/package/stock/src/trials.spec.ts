import { Logger } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import { PitstopService } from 'nestjs-pitstop';
import { PitstopTester } from 'nestjs-pitstop/testing';
import { AppModule } from './app.module';

it('ends a trial, and tells of a misspelled topic', async () => {
  const error = jest.spyOn(Logger.prototype, 'error').mockImplementation();
  const tester = new PitstopTester();
  const app = await tester.install(Test.createTestingModule({ imports: [AppModule] })).compile();
  await app.init();

  const pitstop = app.get(PitstopService);
  for (const topic of ['trial', 'trail'])
    await pitstop.store({ user: 7 }, { topic, in: '14 days' });
  expect(await tester.advance('14 days')).toMatchObject([{ topic: 'trial', outcome: 'acked' }]);

  await app.close();
  expect(error.mock.calls).toEqual([[expect.stringMatching(/"trail".*"trial"/)]]);
});
