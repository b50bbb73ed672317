import type { ServerResponse } from 'node:http';
import {
  type ArgumentsHost,
  BadRequestException,
  Catch,
  type ExceptionFilter,
} from '@nestjs/common';
import { PitstopValidationError } from '../core/errors.js';

/** The methods that Express's response and Fastify's reply have in common. */
interface Reply {
  status(code: number): { send(body: object): unknown };
}

/**
 * An exception filter that turns a `PitstopValidationError` into an HTTP 400 response with the
 * error's message.
 */
@Catch(PitstopValidationError)
export class PitstopValidationFilter implements ExceptionFilter {
  catch(error: PitstopValidationError, host: ArgumentsHost): void {
    if (host.getType() !== 'http') throw error;
    const body = new BadRequestException(error.message).getResponse() as object;
    const response = host.switchToHttp().getResponse<Reply | ServerResponse>();
    if ('status' in response) {
      response.status(400).send(body);
      return;
    }
    // On Fastify, an error in a middleware comes with Node's raw response.
    response.writeHead(400, { 'content-type': 'application/json; charset=utf-8' });
    response.end(JSON.stringify(body));
  }
}
