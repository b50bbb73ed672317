import { IsEmail, IsInt } from 'class-validator';
import { join } from 'node:path';
import ts from 'typescript';
import { defineTopic, PitstopValidationError } from '../../src/index.js';
import { bootFake, handler } from '../support/app.js';

class ReminderDto {
  @IsEmail() to: string;
  @IsInt() count: number;
}
const Reminder = defineTopic('reminder', ReminderDto);

async function start() {
  const seen = [];
  return {
    seen,
    ...(await bootFake({ providers: [handler(Reminder, (message) => seen.push(message))] })),
  };
}

it('delivers a validated instance', async () => {
  const { pitstop, tester, seen } = await start();
  await pitstop.store({ to: 'a@example.com', count: 1 }, { topic: Reminder });
  await tester.advance(0);
  expect(seen).toEqual([expect.any(ReminderDto)]);
});

it('validates before the write', async () => {
  const { pitstop } = await start();
  const message = { to: 'nobody', count: 1 };
  await expect(pitstop.store(message, { topic: Reminder })).rejects.toThrow(PitstopValidationError);
  await expect(pitstop.storeMany([{ message, topic: Reminder }])).rejects.toThrow(
    /must be an email/,
  );
  expect((await pitstop.list({ topic: Reminder })).items).toEqual([]);
});

it('makes a stored message that no longer validates dead, with the failed constraints', async () => {
  const { pitstop, tester, seen } = await start();
  await pitstop.store({ id: 'old', to: 'nobody', count: 1.5 }, { topic: 'reminder' });
  await tester.advance('1 day');
  expect(seen).toEqual([]);
  expect(await pitstop.get('old')).toMatchObject({
    state: 'dead',
    attempts: 1,
    lastError: { message: expect.stringMatching(/email.*integer/) },
  });
});

it('is checked by the compiler', () => {
  // The fixture marks each line that must not compile; one that does is an error too.
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, '.');
  const fixture = join('test', 'handlers', 'typed-topics.fixture.ts');
  const program = ts.createProgram([fixture], { ...options, strict: true });
  const errors = program.getSemanticDiagnostics(program.getSourceFile(fixture));
  expect(errors.map((error) => ts.flattenDiagnosticMessageText(error.messageText, '\n'))).toEqual(
    [],
  );
}, 120_000);
