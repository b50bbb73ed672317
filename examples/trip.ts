import { IsNotEmpty, IsString } from 'class-validator';
import { defineTopic } from 'nestjs-pitstop';

export class Trip {
  @IsString() @IsNotEmpty() city!: string;
}

export const TRIPS = defineTopic('trips', Trip);
