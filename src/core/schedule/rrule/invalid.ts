import { PitstopValidationError } from '../../errors.js';

const EXAMPLE =
  "Give text such as 'DTSTART;TZID=Europe/Paris:20300108T090000\\nRRULE:FREQ=MONTHLY;BYDAY=2TU'";

/**
 * Builds the error for a bad `rrule`. It does not show the text, which may be a whole calendar, so
 * `cause` must name the part at fault.
 */
export function invalid(cause: string, fix = EXAMPLE): Error {
  return new PitstopValidationError(`\`rrule\` ${cause}. ${fix}.`);
}
