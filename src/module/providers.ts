import type { FactoryProvider, InjectionToken, Provider } from '@nestjs/common';
import { ModuleRef, ModulesContainer } from '@nestjs/core';
import { getConnectionToken } from '@nestjs/mongoose';
import { SchedulerRegistry } from '@nestjs/schedule';
import type { Connection } from 'mongoose';
import { StorageClock, type Clock } from '../core/clock.js';
import { Countdown } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import { PitstopEvents } from '../core/events.js';
import { show } from '../core/message/show.js';
import { PitstopHealthIndicator } from '../observability/health.js';
import { PitstopService } from '../pitstop.service.js';
import type { PitstopStorage } from '../storage/storage.js';
import { createStorage } from './create-storage.js';
import { StorageHooks } from './hooks.js';
import { Runtime } from './runtime.js';
import { toSettings, type Settings } from './settings.js';
import {
  PITSTOP_CLOCK,
  PITSTOP_OPTIONS,
  PITSTOP_RUNTIME,
  PITSTOP_SETTINGS,
  PITSTOP_STORAGE,
} from './tokens.js';

const ifPresent = (token: InjectionToken) => ({ token, optional: true });

const settings: FactoryProvider = {
  provide: PITSTOP_SETTINGS,
  inject: [PITSTOP_OPTIONS, ModulesContainer],
  useFactory(options: unknown, modules: ModulesContainer) {
    const roots = [...modules.values()].filter((module) => module.hasProvider(PITSTOP_SETTINGS));
    if (roots.length === 1) return toSettings(options ?? {});
    throw new PitstopError(
      'PITSTOP_SETUP',
      `PitstopModule.forRoot is imported ${roots.length} times, which would deliver through each. ` +
        'It is global: import it once, in the root module, and inject PitstopService anywhere.',
    );
  },
};

const storage: FactoryProvider = {
  provide: PITSTOP_STORAGE,
  // The default connection is injected only so that Nest creates it before anything can store.
  inject: [PITSTOP_SETTINGS, ModuleRef, ifPresent(getConnectionToken())],
  useFactory: ({ options }: Settings, moduleRef: ModuleRef) =>
    createStorage(options, () => findConnection(moduleRef, options.connectionName)),
};

const clock: FactoryProvider = {
  provide: PITSTOP_CLOCK,
  inject: [PITSTOP_STORAGE, PITSTOP_SETTINGS],
  useFactory: (storage: PitstopStorage, { requestTimeout: length }: Settings) =>
    new StorageClock({
      now: () => new Countdown({ length }).run((deadline) => storage.now(deadline)),
    }),
};

export const runtimeProvider: FactoryProvider = {
  provide: PITSTOP_RUNTIME,
  // The registry is optional, and Pitstop never imports `ScheduleModule.forRoot()` to get one: a
  // second import of that module fires each of the app's `@Cron` methods twice.
  inject: [
    PITSTOP_SETTINGS,
    PITSTOP_STORAGE,
    PITSTOP_CLOCK,
    PitstopEvents,
    ifPresent(SchedulerRegistry),
  ],
  useFactory: (
    settings: Settings,
    storage: PitstopStorage,
    clock: Clock,
    events: PitstopEvents,
    registry: SchedulerRegistry = new SchedulerRegistry(),
  ) => new Runtime(settings, storage, clock, events, registry),
};

const health: FactoryProvider = {
  provide: PitstopHealthIndicator,
  inject: [PITSTOP_RUNTIME],
  useFactory: ({ engine, requests, unattended }: Runtime) =>
    new PitstopHealthIndicator(engine, requests.storageHealth, unattended),
};

export const providers: Provider[] = [
  settings,
  storage,
  clock,
  runtimeProvider,
  health,
  PitstopEvents,
  PitstopService,
  StorageHooks,
];

export const exported = [
  PitstopService,
  PitstopEvents,
  PitstopHealthIndicator,
  PITSTOP_RUNTIME,
  PITSTOP_SETTINGS,
];

function findConnection(moduleRef: ModuleRef, name: string | undefined): Connection {
  try {
    const connection = moduleRef.get<Connection | null>(getConnectionToken(name), {
      strict: false,
    });
    if (connection) return connection;
  } catch {
    // Nest throws for an unknown token. The error below says how to fix that.
  }
  const named = name === undefined ? '' : `, { connectionName: ${show(name)} }`;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `Pitstop found no Mongoose connection to borrow. Import MongooseModule.forRoot(uri${named}), or ` +
      'give PitstopModule a `uri` (is its variable set?) or another `type`.',
  );
}
