import { ConsoleLogger, ValidationPipe } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { PitstopService, PitstopValidationFilter } from 'nestjs-pitstop';
import { AppModule } from './app.module.js';
import { REMINDERS } from './reminder.js';

/** Leaves out the line that Nest logs for each module and route. */
class QuietLogger extends ConsoleLogger {
  override log(message: unknown, context?: string) {
    if (context === 'Pitstop') super.log(message, context);
  }
}

const app = await NestFactory.create(AppModule, { logger: new QuietLogger() });
app.useGlobalPipes(new ValidationPipe({ whitelist: true, forbidNonWhitelisted: true }));
// What Pitstop refuses, such as a date that does not exist, is a 400 with the cause.
app.useGlobalFilters(new PitstopValidationFilter());
// On SIGTERM or Ctrl-C, running handlers finish before the process ends.
app.enableShutdownHooks();
await app.listen(process.env.PORT || 3000, '127.0.0.1');

const pitstop = app.get(PitstopService);
await pitstop.store({ id: 'welcome', text: 'Welcome to Pitstop' }, { topic: REMINDERS, in: '2s' });
// Safe at every boot: storing an unchanged schedule keeps its next time.
await pitstop.store({ id: 'stretch', text: 'Stretch' }, { topic: REMINDERS, every: '10s' });
await pitstop.store(
  { user: 'demo' },
  { topic: 'onboarding', id: 'onboarding:demo', ifExists: 'keep' },
);

const url = await app.getUrl();
console.log(`
Reminders: ${url}/reminders
Dashboard: ${url}/pitstop

Try it, and restart the app before the reminder is due:
  curl ${url}/reminders -H 'content-type: application/json' -d '{"text":"Tea is ready","in":"30s"}'

An onboarding waits for a notice, which you can send from here:
  ${url}/pitstop#id=onboarding:demo

Book a trip that has no hotel, and see its flight undone:
  curl ${url}/trips -H 'content-type: application/json' -d '{"city":"Atlantis"}'
`);
