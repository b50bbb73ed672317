import { PitstopValidationError } from '../../errors.js';

const EXAMPLE =
  "Give text such as 'DTSTART;TZID=Europe/Paris:20300108T090000\\nRRULE:FREQ=MONTHLY;BYDAY=2TU'";

/** The text is not shown, as it may be a whole calendar: `cause` names the part at fault. */
export function invalid(cause: string, fix = EXAMPLE): Error {
  return new PitstopValidationError(`\`rrule\` ${cause}. ${fix}.`);
}
