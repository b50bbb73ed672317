import { HttpException, type HttpStatus } from '@nestjs/common';

/** An error that the dashboard answers itself, whatever filters the app has. */
export class Refusal extends HttpException {
  constructor(statusCode: HttpStatus, message: string) {
    super({ statusCode, message }, statusCode);
  }
}
