import type { ServerResponse } from 'node:http';
import {
  type ArgumentsHost,
  BadRequestException,
  Catch,
  type ExceptionFilter,
} from '@nestjs/common';
import { PitstopValidationError } from '../core/errors.js';

/** Express's response and Fastify's reply. */
interface Reply {
  status(code: number): { send(body: object): unknown };
}

/** Answers an HTTP request with 400 and the cause, when Pitstop refuses what it was given. */
@Catch(PitstopValidationError)
export class PitstopValidationFilter implements ExceptionFilter {
  catch(error: PitstopValidationError, host: ArgumentsHost): void {
    if (host.getType() !== 'http') throw error;
    const body = new BadRequestException(error.message).getResponse() as object;
    const response = host.switchToHttp().getResponse<Reply | ServerResponse>();
    if ('status' in response) return void response.status(400).send(body);
    // A middleware on Fastify has Node's own response.
    response.writeHead(400, { 'content-type': 'application/json; charset=utf-8' });
    response.end(JSON.stringify(body));
  }
}
