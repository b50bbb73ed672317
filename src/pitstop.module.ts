import {
  type ConfigurableModuleAsyncOptions,
  ConfigurableModuleBuilder,
  type DynamicModule,
  Module,
} from '@nestjs/common';
import { ClosingHooksModule, DeliveryHooksModule } from './module/hooks.js';
import type { PitstopConfig } from './module/options.js';
import { exported, providers } from './module/providers.js';
import { PITSTOP_OPTIONS } from './module/tokens.js';

const { ConfigurableModuleClass } = new ConfigurableModuleBuilder<PitstopConfig>({
  optionsInjectionToken: PITSTOP_OPTIONS,
})
  .setClassMethodName('forRoot')
  .setFactoryMethodName('createPitstopOptions')
  .build();

export type PitstopAsyncOptions = ConfigurableModuleAsyncOptions<
  PitstopConfig,
  'createPitstopOptions'
>;

/**
 * Provides `PitstopService`, and delivers stored messages to their handlers. The module is global,
 * so import it once, in the root module.
 */
@Module({})
export class PitstopModule extends ConfigurableModuleClass {
  /**
   * Configures Pitstop. With no options, it stores messages in the `pitstop` collection of the
   * app's Mongoose connection.
   */
  static override forRoot(options: PitstopConfig = {}): DynamicModule {
    return complete({ module: this, providers: [{ provide: PITSTOP_OPTIONS, useValue: options }] });
  }

  /**
   * Configures Pitstop with options from `useFactory`, or from the `createPitstopOptions` method of
   * `useClass` or `useExisting`.
   */
  static override forRootAsync(options: PitstopAsyncOptions): DynamicModule {
    return complete(super.forRootAsync(options));
  }
}

function complete(definition: DynamicModule): DynamicModule {
  return {
    module: definition.module,
    global: true,
    imports: [...(definition.imports ?? []), DeliveryHooksModule, ClosingHooksModule],
    providers: [...(definition.providers ?? []), ...providers],
    exports: exported,
  };
}
