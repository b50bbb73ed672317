import { Controller, UseGuards, VERSION_NEUTRAL, type Type } from '@nestjs/common';
import { AccessGuard } from './access.guard.js';
import type { PitstopAdminOptions } from './admin.options.js';
import { ControlsController } from './api/controls.controller.js';
import { DeadController } from './api/dead.controller.js';
import { InquiriesController } from './api/inquiries.controller.js';
import { MessagesController } from './api/messages.controller.js';
import { TopicsController } from './api/topics.controller.js';
import { AssetsController } from './assets.controller.js';
import { PageController } from './page.controller.js';

/**
 * Creates the controllers for one registration of the module. They are subclasses, because Nest
 * stores the path and the guards on the class, and each registration has its own.
 */
export class Routes {
  readonly controllers: Type[];

  constructor({ guards = [], publicPage = false }: PitstopAdminOptions) {
    const page: Type[] = [PageController, AssetsController];
    const api = [
      TopicsController,
      MessagesController,
      InquiriesController,
      DeadController,
      ControlsController,
    ];
    this.controllers = [...page, ...api].map((original: Type<object>) => {
      @Controller()
      class Copy extends original {}
      if (!publicPage || !page.includes(original)) UseGuards(...guards, AccessGuard)(Copy);
      else if (publicPage !== true) publicPage(Copy);
      return Object.defineProperty(Copy, 'name', { value: `Pitstop${original.name}` });
    });
  }

  mount(path: string, platform: string): void {
    for (const controller of this.controllers) {
      // On Fastify, only a wildcard matches the page's address with a trailing slash.
      const needsWildcard =
        platform === 'fastify' && controller.prototype instanceof PageController;
      Controller({ path: needsWildcard ? [path, `${path}/*`] : path, version: VERSION_NEUTRAL })(
        controller,
      );
    }
  }
}
