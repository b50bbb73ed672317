import type { CanActivate, FactoryProvider, ModuleMetadata, Type } from '@nestjs/common';
import { IsArray, IsBoolean, Matches, ValidateBy } from 'class-validator';
import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { IfGiven, problemsOf } from './problems.js';

export const ADMIN_SETTINGS = 'pitstop:admin-settings';

export type AdminGuard = Type<CanActivate> | CanActivate;

/** The kinds of value that `redact` is applied to. */
export type RedactedKind = 'payload' | 'result' | 'stepResult' | 'notice' | 'progress' | 'headers';

/** Returns what the dashboard may show of a value. */
export type Redact = (value: unknown, about: { topic: string; kind: RedactedKind }) => unknown;

/** The settings that a `useFactory` may return. */
export interface PitstopAdminSettings {
  /** Where the page is served, below any global prefix. Default: `'pitstop'`. */
  path?: string;
  /** Guard instances only. List a guard class in the `guards` next to `useFactory`. */
  guards?: CanActivate[];
  /** Serve with no guards of its own, to anyone whom the app lets in. Default: `false`. */
  allowAnonymous?: boolean;
  /** Refuse every change. Default: `false`. */
  readOnly?: boolean;
  /**
   * Returns what may be shown of a payload, a result, a step's result, a notice, a progress value
   * or a set of headers. If it throws, the value is hidden. Default: every value is shown.
   */
  redact?: Redact;
}

export interface PitstopAdminOptions extends Omit<PitstopAdminSettings, 'guards'> {
  /**
   * Every guard must allow a request, both for the API and, unless `publicPage` is set, for the
   * page. There is no default: see `allowAnonymous`.
   */
  guards?: AdminGuard[];
  /** The modules that export what the guard classes inject. Default: none. */
  imports?: ModuleMetadata['imports'];
  /**
   * Serves the page's static files, which contain no data, without guards, so that the page can ask
   * for a bearer token. If the app has global guards, give the decorator that exempts a route from
   * them instead of `true`. Default: `false`.
   */
  publicPage?: boolean | ClassDecorator;
}

export interface PitstopAdminAsyncOptions extends PitstopAdminOptions {
  /** The providers that are passed to `useFactory`. Default: nothing. */
  inject?: FactoryProvider['inject'];
  /** Its result overrides the options next to it, except that its guards are added to theirs. */
  useFactory: (...injected: never[]) => PitstopAdminSettings | Promise<PitstopAdminSettings>;
}

export type Settings = Required<Omit<PitstopAdminSettings, 'allowAnonymous' | 'redact'>> &
  Pick<PitstopAdminSettings, 'redact'>;

/** The class-validator constraints on the settings. */
class SettingsRules {
  // Express and Fastify read a path as a pattern, and a browser drops a segment of only dots.
  @IfGiven()
  @Matches(/^\/?[\w~-][\w.~-]*(\/[\w~-][\w.~-]*)*\/?$/, {
    message: "must be a plain URL path, such as 'pitstop' or 'admin/jobs'",
  })
  path: unknown;

  @IfGiven()
  @IsArray({ message: 'must be an array' })
  guards: unknown;

  @IfGiven()
  @IsBoolean({ message: 'must be true or false' })
  allowAnonymous: unknown;

  @IfGiven()
  @IsBoolean({ message: 'must be true or false' })
  readOnly: unknown;

  @IfGiven()
  @ValidateBy(
    { name: 'isFunction', validator: { validate: (value) => typeof value === 'function' } },
    { message: 'must be a function' },
  )
  redact: unknown;
}

/** Validates the module's options, apart from those that only Nest reads, such as `imports`. */
export function checkOptions({ publicPage = false, ...options }: PitstopAdminOptions): void {
  if (!['boolean', 'function'].includes(typeof publicPage)) {
    refuse('publicPage must be true, false or a class decorator.');
  }
  const problems = problemsOf(new SettingsRules(), options);
  if (problems.length > 0) refuse(problems.join(' '));

  // Nest skips a guard that it cannot run, which would leave the dashboard open.
  for (const [index, guard] of (options.guards ?? []).entries()) {
    const instance: unknown = typeof guard === 'function' ? guard.prototype : guard;
    if (typeof (instance as Partial<CanActivate> | undefined)?.canActivate !== 'function') {
      refuse(`guards[${index}] must be a class or an instance with a canActivate method.`);
    }
  }
}

/**
 * Merges the validated options with the result of `useFactory`. The returned `guards` are only the
 * factory's, because Nest itself runs the others.
 */
export function resolveSettings(
  options: PitstopAdminOptions,
  fromFactory: PitstopAdminSettings,
): Settings {
  if (typeof fromFactory !== 'object' || fromFactory === null) {
    refuse(`useFactory must give an object, not ${show(fromFactory)}.`);
  }
  if ('publicPage' in fromFactory) {
    refuse('Routes are made before useFactory runs. Give publicPage beside it.');
  }
  checkOptions(fromFactory);

  const guards = fromFactory.guards ?? [];
  if (guards.some((guard) => typeof guard === 'function')) {
    refuse('Nest cannot build a guard class that useFactory gives. List it beside useFactory.');
  }
  const guarded = guards.length > 0 || Boolean(options.guards?.length);
  if (!guarded && !(fromFactory.allowAnonymous ?? options.allowAnonymous)) {
    refuse(
      'The dashboard shows and deletes messages, so it needs guards: [YourGuard]. ' +
        'To serve it with none, pass allowAnonymous: true.',
    );
  }
  return {
    path: (fromFactory.path ?? options.path ?? 'pitstop').replace(/^\/|\/$/g, ''),
    readOnly: fromFactory.readOnly ?? options.readOnly ?? false,
    redact: fromFactory.redact ?? options.redact,
    guards,
  };
}

export function refuse(problem: string): never {
  throw new PitstopError('PITSTOP_SETUP', `PitstopAdminModule: ${problem}`);
}
