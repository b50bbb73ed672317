import type { ArgumentsHost } from '@nestjs/common';
import { PitstopError } from '../core/errors.js';
import { isSnooze } from '../core/handler-errors.js';

type CaughtType = abstract new (...args: never[]) => unknown;

/** An exception filter as Nest keeps it: its `catch` method, and the classes of its `@Catch()`. */
interface Filter {
  func(error: unknown, host: ArgumentsHost): unknown;
  exceptionMetatypes: CaughtType[];
}

/** The part of an `ExternalContextCreator` that collects the filters of a method. */
export interface FiltersCreator {
  create(...args: unknown[]): { filters: Filter[] };
}

/** A class that also matches this error, such as `Error`, is not meant for snoozes in particular. */
const SOME_FAILURE = new PitstopError('PITSTOP_TIMEOUT', '');

/**
 * Patches a creator so that Pitstop chooses the filter for an error, and not Nest. Nest would show
 * a snooze to a catch-all filter. It would also log each error for which no filter returns a value,
 * although Pitstop logs failures itself. A promise counts as a value, so the one filter that is
 * left to Nest is asynchronous.
 */
export function takeOverFilters(creator: FiltersCreator): void {
  const create = creator.create.bind(creator);
  creator.create = (...args) => {
    const handler = create(...args);
    const { filters } = handler;
    const func: Filter['func'] = async (error, host) => {
      const chosen = filters.find((filter) => catches(filter, error));
      return await chosen?.func(error, host);
    };
    handler.filters = [{ func, exceptionMetatypes: [] }];
    return handler;
  };
}

function catches({ exceptionMetatypes: types }: Filter, error: unknown): boolean {
  if (!isSnooze(error)) return types.length === 0 || types.some((type) => error instanceof type);
  return types.some((type) => error instanceof type && !(SOME_FAILURE instanceof type));
}
