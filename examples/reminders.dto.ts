import { IsOptional, IsString } from 'class-validator';
import { Reminder } from './reminder.js';

// These check the shape of a request. Pitstop checks what the times mean.

export class CreateReminderDto extends Reminder {
  // One of these four.
  @IsOptional() @IsString() at?: string;
  @IsOptional() @IsString() in?: string;
  @IsOptional() @IsString() every?: string;
  @IsOptional() @IsString() cron?: string;

  @IsOptional() @IsString() timeZone?: string;
}

export class RescheduleDto {
  @IsString() at!: string;
}
