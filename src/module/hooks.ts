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
import { getConnectionToken } from '@nestjs/mongoose';
import { discoverHandlers } from '../handlers/discovery.js';
import { Enhancers } from '../handlers/enhancers.js';
import { borrowsConnection } from './create-storage.js';
import type { Runtime } from './runtime.js';
import type { Settings } from './settings.js';
import { PITSTOP_RUNTIME, PITSTOP_SETTINGS } from './tokens.js';

/**
 * Opens the storage. It is a provider of the global module, which Nest initialises before the app's
 * ordinary modules, and shuts down after them.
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
    return this.runtime.lifecycle.init(() =>
      discoverHandlers(this.modules, new Enhancers(this.modules, globals)),
    );
  }

  /** A global module that shuts down after this one may end the pool that Pitstop has borrowed. */
  onApplicationShutdown(): Promise<void> {
    return this.runtime.lifecycle.finishWrites();
  }
}

/**
 * Closes the storage. This module shuts down after the app's global modules too, so that every
 * module can store in its own shutdown hooks.
 */
@Module({})
export class ClosingHooksModule implements OnApplicationShutdown {
  constructor(
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(PITSTOP_SETTINGS) { options }: Settings,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    // Nest shuts modules down in the order of their distance from the root, which is
    // `Number.MAX_VALUE` for every global module. `MongooseModule` is one of those, and closes its
    // connection, so it is put last too if Pitstop borrows that connection.
    const borrowed = borrowsConnection(options) && getConnectionToken(options.connectionName);
    for (const module of modules.values()) {
      const ownsBorrowed = borrowed && module.isGlobal && module.hasProvider(borrowed);
      if (module.metatype === ClosingHooksModule || ownsBorrowed) module.distance = Infinity;
    }
  }

  onApplicationShutdown(): Promise<void> {
    return this.runtime.lifecycle.close();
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
    return this.runtime.lifecycle.boot();
  }

  onModuleDestroy(): Promise<void> {
    return this.runtime.lifecycle.drain();
  }
}
