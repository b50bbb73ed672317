import type { CanActivate, FactoryProvider, ModuleMetadata, Type } from '@nestjs/common';
import { IsArray, IsBoolean, Matches } from 'class-validator';
import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { IfGiven, problemsOf } from './problems.js';

export const ADMIN_SETTINGS = 'pitstop:admin-settings';

export type AdminGuard = Type<CanActivate> | CanActivate;

/** What a `useFactory` may give. */
export interface PitstopAdminSettings {
  /** Where the page is served, below any global prefix. Default: `'pitstop'`. */
  path?: string;
  /** Instances only: a class is listed beside `useFactory`. */
  guards?: CanActivate[];
  /** Serve with no guards of its own, to anyone whom the app lets in. Default: `false`. */
  allowAnonymous?: boolean;
  /** Refuse every change. Default: `false`. */
  readOnly?: boolean;
}

export interface PitstopAdminOptions extends Omit<PitstopAdminSettings, 'guards'> {
  /**
   * Every one must let a request pass, be it for the API or, unless it is public, the page. There
   * is no default: see `allowAnonymous`.
   */
  guards?: AdminGuard[];
  /** The modules that export what the guard classes inject. Default: none. */
  imports?: ModuleMetadata['imports'];
  /**
   * Serves the page's own files, which hold no data, with no guard, so that the page can ask for a
   * bearer token. In place of `true`, give the decorator that the app's global guards let pass. Default: `false`.
   */
  publicPage?: boolean | ClassDecorator;
}

export interface PitstopAdminAsyncOptions extends PitstopAdminOptions {
  /** What `useFactory` is called with. Default: nothing. */
  inject?: FactoryProvider['inject'];
  /** What it gives wins over what stands beside it, but its guards are added to those. */
  useFactory: (...injected: never[]) => PitstopAdminSettings | Promise<PitstopAdminSettings>;
}

export type Settings = Required<Omit<PitstopAdminSettings, 'allowAnonymous'>>;

class SettingsRules {
  // Both routers read a path as a pattern, and a browser drops a segment of dots.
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
}

/** Checks what the module is registered with, less what only Nest reads. */
export function checkOptions({ publicPage = false, ...options }: PitstopAdminOptions): void {
  if (!['boolean', 'function'].includes(typeof publicPage))
    refuse('publicPage must be true, false or a class decorator.');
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

/** Joins the checked options with what the factory gave. Its `guards` are the factory's alone. */
export function resolveSettings(
  options: PitstopAdminOptions,
  made: PitstopAdminSettings,
): Settings {
  if (typeof made !== 'object' || made === null) {
    refuse(`useFactory must give an object, not ${show(made)}.`);
  }
  if ('publicPage' in made)
    refuse('Routes are made before useFactory runs. Give publicPage beside it.');
  checkOptions(made);

  const guards = made.guards ?? [];
  if (guards.some((guard) => typeof guard === 'function')) {
    refuse('Nest cannot build a guard class that useFactory gives. List it beside useFactory.');
  }
  const guarded = guards.length > 0 || Boolean(options.guards?.length);
  if (!guarded && !(made.allowAnonymous ?? options.allowAnonymous)) {
    refuse(
      'The dashboard shows and deletes messages, so it needs guards: [YourGuard]. ' +
        'To serve it with none, pass allowAnonymous: true.',
    );
  }
  return {
    path: (made.path ?? options.path ?? 'pitstop').replace(/^\/|\/$/g, ''),
    readOnly: made.readOnly ?? options.readOnly ?? false,
    guards,
  };
}

export function refuse(problem: string): never {
  throw new PitstopError('PITSTOP_SETUP', `PitstopAdminModule: ${problem}`);
}
