import {
  Inject,
  Injectable,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { discoverHandlers } from '../handlers/discovery.js';
import { Enhancers } from '../handlers/enhancers.js';
import type { Runtime } from './runtime.js';
import type { Settings } from './settings.js';
import { PITSTOP_RUNTIME, PITSTOP_SETTINGS } from './tokens.js';

/**
 * Opens and closes the storage. It is a provider of the global module, which Nest initialises first
 * and shuts down last, so the app can store in its own lifecycle hooks.
 */
@Injectable()
export class StorageHooks implements OnModuleInit, OnApplicationShutdown {
  constructor(
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(PITSTOP_SETTINGS) private readonly settings: Settings,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
  ) {}

  onModuleInit(): Promise<void> {
    const globals = this.settings.options.globalEnhancers ? this.config : undefined;
    return this.runtime.init(() =>
      discoverHandlers(this.modules, new Enhancers(this.modules, globals)),
    );
  }

  onApplicationShutdown(): Promise<void> {
    return this.runtime.close();
  }
}

/**
 * Starts and stops delivery. This module boots last and is destroyed first, so that handlers run
 * only while all of the app's providers are ready.
 */
@Module({})
export class DeliveryHooksModule implements OnApplicationBootstrap, OnModuleDestroy {
  constructor(
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    // Nest orders hooks by a module's distance from the root, and has no public way to put a module
    // ahead of the root.
    for (const module of modules.values()) {
      if (module.metatype === DeliveryHooksModule) module.distance = -1;
    }
  }

  onApplicationBootstrap(): Promise<void> {
    return this.runtime.boot();
  }

  onModuleDestroy(): Promise<void> {
    return this.runtime.drain();
  }
}
