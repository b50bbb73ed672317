import { type ArgumentsHost, BadRequestException, Catch } from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { PitstopValidationError } from 'nestjs-pitstop';

/** Pitstop's own words name the cause, such as a date that does not exist: pass them on as a 400. */
@Catch(PitstopValidationError)
export class BadInputFilter extends BaseExceptionFilter {
  override catch(error: PitstopValidationError, host: ArgumentsHost) {
    super.catch(new BadRequestException(error.message), host);
  }
}
