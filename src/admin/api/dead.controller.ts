import { Get, Inject, Post, Req, Res, UseFilters } from '@nestjs/common';
import { RefusalFilter } from '../refusal.filter.js';
import type { AdminRequest } from '../request.js';
import { Responder } from '../responder.js';
import type { ApiDeadGroups } from './api.types.js';
import { DeadRetries } from './dead-retries.js';
import { DeadMessages } from './dead.js';
import { StatsCache } from './stats-cache.js';
import { DeadChangeInput, DeadGroupsInput, DeadInput, readInput, RetryDeadInput } from './input.js';

/** The routes that list, group, retry and delete dead messages. */
@UseFilters(RefusalFilter)
export class DeadController {
  constructor(
    @Inject(DeadMessages) private readonly dead: DeadMessages,
    @Inject(DeadRetries) private readonly retries: DeadRetries,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Responder) private readonly responder: Responder,
  ) {}

  @Get('api/dead')
  async list(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    this.responder.json(response, await this.dead.page(readInput(DeadInput, request)));
  }

  @Get('api/dead-groups')
  async groups(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const { value, age } = await this.statsCache.deaths(readInput(DeadGroupsInput, request));
    this.responder.json(response, {
      age,
      partial: value.partial,
      items: value.items,
    } satisfies ApiDeadGroups);
  }

  @Post('api/dead/retry')
  async retry(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const change = this.dead.change('retry', readInput(DeadChangeInput, request));
    this.responder.json(response, await this.statsCache.after(change));
  }

  @Post('api/retry-dead')
  async retryTopic(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const change = this.retries.ofTopic(readInput(RetryDeadInput, request));
    this.responder.json(response, await this.statsCache.after(change));
  }

  @Post('api/dead/remove')
  async remove(@Req() request: AdminRequest, @Res() response: unknown): Promise<void> {
    const change = this.dead.change('remove', readInput(DeadChangeInput, request));
    this.responder.json(response, await this.statsCache.after(change));
  }
}
