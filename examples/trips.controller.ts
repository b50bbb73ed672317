import { Body, Controller, Delete, HttpCode, NotFoundException, Param, Post } from '@nestjs/common';
import { PitstopService } from 'nestjs-pitstop';
import { Trip, TRIPS } from './trip.js';

@Controller('trips')
export class TripsController {
  constructor(private readonly pitstop: PitstopService) {}

  @Post()
  create(@Body() trip: Trip) {
    return this.pitstop.store(trip, { topic: TRIPS });
  }

  @Post(':id/confirm')
  @HttpCode(202)
  async confirm(@Param('id') id: string) {
    const sent = await this.pitstop.notify(id, 'confirmed');
    if (!sent) throw new NotFoundException('No trip has this id');
  }

  /** The status is 202, because a worker runs the undos after `cancel` has resolved. */
  @Delete(':id')
  @HttpCode(202)
  async cancel(@Param('id') id: string) {
    const accepted = await this.pitstop.cancel(id);
    if (!accepted) throw new NotFoundException('No trip with this id is under way');
  }
}
