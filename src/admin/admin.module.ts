import { Inject, Module, type DynamicModule, type NestModule } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import {
  ADMIN_SETTINGS,
  checkOptions,
  refuse,
  resolveSettings,
  type PitstopAdminAsyncOptions,
  type PitstopAdminOptions,
  type Settings,
} from './admin.options.js';
import { AttentionService } from './api/attention.js';
import { DeadRetries } from './api/dead-retries.js';
import { DeadMessages } from './api/dead.js';
import { Lists } from './api/lists.js';
import { Outlooks } from './api/outlooks.js';
import { Redactor } from './api/redactor.js';
import { Schedules } from './api/schedules.js';
import { StatsCache } from './api/stats-cache.js';
import { Responder } from './responder.js';
import { Routes } from './routes.js';

/** The operator's dashboard and its JSON API. It needs `PitstopModule` in the same app. */
@Module({
  providers: [
    AttentionService,
    DeadMessages,
    DeadRetries,
    Lists,
    Outlooks,
    Redactor,
    Responder,
    Schedules,
    StatsCache,
  ],
})
export class PitstopAdminModule implements NestModule {
  static forRoot(options: PitstopAdminOptions): DynamicModule {
    const { imports, ...rest } = { ...options };
    return register(rest, { imports, useFactory: () => ({}) });
  }

  static forRootAsync(options: PitstopAdminAsyncOptions): DynamicModule {
    const { imports, inject, useFactory, ...rest } = { ...options };
    if (typeof useFactory !== 'function') refuse('forRootAsync needs a useFactory function.');
    return register(rest, { imports, inject, useFactory });
  }

  constructor(
    @Inject(ADMIN_SETTINGS) private readonly settings: Settings,
    @Inject(Routes) private readonly routes: Routes,
    @Inject(HttpAdapterHost) private readonly host: HttpAdapterHost,
  ) {}

  /** Nest calls this once the settings and the platform are known, and before it reads routes. */
  configure(): void {
    this.routes.mount(this.settings.path, this.host.httpAdapter.getType());
  }
}

function register(
  options: PitstopAdminOptions,
  { imports = [], inject, useFactory }: PitstopAdminAsyncOptions,
): DynamicModule {
  checkOptions(options);
  const routes = new Routes(options);
  const settings = async (...injected: never[]) =>
    resolveSettings(options, await useFactory(...injected));

  return {
    module: PitstopAdminModule,
    imports,
    controllers: routes.controllers,
    providers: [
      { provide: ADMIN_SETTINGS, inject, useFactory: settings },
      { provide: Routes, useValue: routes },
    ],
  };
}
