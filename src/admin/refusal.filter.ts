import {
  Catch,
  HttpStatus,
  Inject,
  Logger,
  type ArgumentsHost,
  type ExceptionFilter,
} from '@nestjs/common';
import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { show } from '../core/message/show.js';
import { LiveWorkerError } from '../features/reclaim/reclaim.js';
import type { ApiError } from './api/api.types.js';
import { Refusal } from './refusal.js';
import { Responder } from './responder.js';

/**
 * Sends the dashboard's and Pitstop's errors as JSON. It does not catch the exceptions of the app's
 * guards, so that the app's own filters can respond with a login page.
 */
@Catch(Refusal, PitstopError)
export class RefusalFilter implements ExceptionFilter {
  private readonly logger = new Logger('PitstopAdmin');

  constructor(@Inject(Responder) private readonly responder: Responder) {}

  catch(error: Refusal | PitstopError, host: ArgumentsHost): void {
    const body: ApiError = { statusCode: statusOf(error), message: error.message };
    if (body.statusCode >= 500) this.logger.error(`A request failed: ${show(error.message)}`);
    this.responder.json(host.switchToHttp().getResponse(), body, body.statusCode);
  }
}

function statusOf(error: Refusal | PitstopError): number {
  if (error instanceof Refusal) return error.getStatus();
  if (error instanceof LiveWorkerError) return HttpStatus.CONFLICT;
  if (error instanceof PitstopValidationError) return HttpStatus.BAD_REQUEST;
  if (error.code === 'PITSTOP_NEWER_FORMAT') return HttpStatus.CONFLICT;
  return error.code === 'PITSTOP_STORAGE' || error.code === 'PITSTOP_CLOSED'
    ? HttpStatus.SERVICE_UNAVAILABLE
    : HttpStatus.INTERNAL_SERVER_ERROR;
}
