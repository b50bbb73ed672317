import { Inject, Injectable } from '@nestjs/common';
import { optional } from '../../core/input/values.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import { parseCursor, parseListFilter } from '../../producer/filter.js';
import type { ListOptions, MessagePage } from '../../producer/types.js';
import type { ApiHistoryPage } from './api.types.js';
import { refuseInput, type HistoryInput } from './input.js';
import { Redactor } from './redactor.js';
import { toAttempt } from './views.js';

/** Reads the pages of stored messages and of history. */
@Injectable()
export class Lists {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(Redactor) private readonly redactor: Redactor,
  ) {}

  /**
   * The time of a message changes with each retry, renewal and occurrence, so in order of time it
   * would come again on a later page. Lists in which that is the rule are in order of id instead.
   */
  messages({ order, ...options }: ListOptions & { order?: 'time' | 'id' }): Promise<MessagePage> {
    const { limit = 50, cursor, ...rest } = options;
    const keepsMoving = rest.state === 'retrying' || rest.state === 'running' || rest.recurring;
    const isById = order ? order === 'id' : keepsMoving;
    const filter = parseListFilter(rest);
    return this.runtime.queries.page({
      ...filter,
      // A backend sorts by id if it is given a prefix, and every id has the empty one.
      idPrefix: filter.idPrefix ?? (isById ? '' : undefined),
      after: optional(cursor ?? undefined, parseCursor),
      limit,
    });
  }

  /** `search` is taken as an id if that finds a row, and otherwise as the start of one. */
  async history({ search, ...input }: HistoryInput): Promise<ApiHistoryPage> {
    if (search === undefined) return this.historyPage(input, input.id !== undefined);
    if ((input.id ?? input.idPrefix) !== undefined) {
      refuseInput('Give search in place of id and idPrefix, and not beside them.');
    }
    const exact = await this.pitstop.history({ ...input, id: search, cursor: null, limit: 1 });
    const isExact = exact.items.length > 0;
    const page = await this.historyPage({ ...input, [isExact ? 'id' : 'idPrefix']: search }, false);
    return { ...page, isExact };
  }

  private async historyPage(input: HistoryInput, withDetails: boolean): Promise<ApiHistoryPage> {
    const { items, cursor } = await this.pitstop.history(input);
    return { items: items.map((item) => toAttempt(item, withDetails, this.redactor)), cursor };
  }
}
