import { Module } from '@nestjs/common';
import { PitstopModule } from 'nestjs-pitstop';
import { PitstopAdminModule } from 'nestjs-pitstop/admin';
import { HomeController } from './home.controller.js';
import { OnboardingHandler } from './onboarding.handler.js';
import { RemindersController } from './reminders.controller.js';
import { RemindersHandler } from './reminders.handler.js';
import { SalesSubscribers } from './sales.subscribers.js';
import { Traffic } from './traffic.js';
import { TripsController } from './trips.controller.js';
import { TripsHandler } from './trips.handler.js';

const { MONGODB_URI, SQLITE_PATH = 'reminders.sqlite' } = process.env;

@Module({
  imports: [
    PitstopModule.forRoot({
      ...(MONGODB_URI ? { uri: MONGODB_URI } : { type: 'sqlite', path: SQLITE_PATH }),
      keepHistory: '1 day',
      worker: { name: 'example', release: '1.0.0' },
    }),
    // Open to all only because this app listens on loopback only. Anywhere else, give it a guard.
    PitstopAdminModule.forRoot({ path: 'pitstop', allowAnonymous: true }),
  ],
  controllers: [HomeController, RemindersController, TripsController],
  providers: [RemindersHandler, OnboardingHandler, TripsHandler, SalesSubscribers, Traffic],
})
export class AppModule {}
