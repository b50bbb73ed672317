import {
  HttpStatus,
  Inject,
  Injectable,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import { isObservable, lastValueFrom } from 'rxjs';
import { ADMIN_SETTINGS, type Settings } from './admin.options.js';
import { Refusal } from './refusal.js';
import { isCrossOrigin, isRead, type AdminRequest } from './request.js';

/**
 * The last guard of every guarded route. It runs the guards that `useFactory` returned, and then
 * refuses a change if the dashboard is read-only or the request comes from another origin.
 */
@Injectable()
export class AccessGuard implements CanActivate {
  constructor(@Inject(ADMIN_SETTINGS) private readonly settings: Settings) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    for (const guard of this.settings.guards) {
      const verdict = await guard.canActivate(context);
      const isAllowed = isObservable(verdict) ? await lastValueFrom(verdict) : verdict;
      if (!isAllowed) return false;
    }

    const request = context.switchToHttp().getRequest<AdminRequest>();
    if (isRead(request)) return true;
    if (this.settings.readOnly) {
      throw new Refusal(HttpStatus.FORBIDDEN, 'This dashboard is read-only.');
    }
    if (isCrossOrigin(request)) {
      throw new Refusal(HttpStatus.FORBIDDEN, 'A change must not come from another origin.');
    }
    return true;
  }
}
