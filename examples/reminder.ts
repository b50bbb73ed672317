import { IsNotEmpty, IsOptional, IsString } from 'class-validator';
import { defineTopic } from 'nestjs-pitstop';

export class Reminder {
  /** Default: a UUID. Storing a known id replaces that reminder. */
  @IsOptional() @IsString() id?: string;
  @IsString() @IsNotEmpty() text!: string;
}

/** Ties the topic's name to the class of its messages, for `store` and for the handler. */
export const REMINDERS = defineTopic('reminders', Reminder);
