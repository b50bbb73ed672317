import { HttpException, type HttpStatus } from '@nestjs/common';

/** An HTTP error that `RefusalFilter` responds to, whatever exception filters the app has. */
export class Refusal extends HttpException {
  constructor(statusCode: HttpStatus, message: string) {
    super({ statusCode, message }, statusCode);
  }
}
