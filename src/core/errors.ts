export type PitstopErrorCode =
  | 'PITSTOP_INVALID'
  | 'PITSTOP_TOPIC_CONFLICT'
  | 'PITSTOP_NEWER_FORMAT'
  | 'PITSTOP_UNDOING'
  | 'PITSTOP_NO_RESULT'
  | 'PITSTOP_SETUP'
  | 'PITSTOP_STORAGE'
  | 'PITSTOP_PARTLY_STORED'
  | 'PITSTOP_CLOSED'
  | 'PITSTOP_TIMEOUT'
  | 'PITSTOP_LEASE_LOST'
  | 'PITSTOP_STOPPED'
  | 'PITSTOP_CANCELLED'
  | 'PITSTOP_UNRECOVERABLE'
  | 'PITSTOP_SNOOZE';

/** The base of every error that Pitstop throws. Branch on `code`: the wording may change. */
export class PitstopError extends Error {
  constructor(
    readonly code: PitstopErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
    this.name = new.target.name;
  }
}

/** The error for invalid input. When it is thrown, nothing has been written. */
export class PitstopValidationError extends PitstopError {
  constructor(
    message: string,
    code: 'PITSTOP_INVALID' | 'PITSTOP_TOPIC_CONFLICT' = 'PITSTOP_INVALID',
    options?: ErrorOptions,
  ) {
    super(code, message, options);
  }
}
