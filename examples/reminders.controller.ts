import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  NotFoundException,
  Param,
  Patch,
  Post,
  Query,
} from '@nestjs/common';
import { PitstopService } from 'nestjs-pitstop';
import { REMINDERS } from './reminder.js';
import { CreateReminderDto, RescheduleDto } from './reminders.dto.js';

@Controller('reminders')
export class RemindersController {
  constructor(private readonly pitstop: PitstopService) {}

  @Post()
  create(@Body() { id, text, ...when }: CreateReminderDto) {
    return this.pitstop.store({ id, text }, { topic: REMINDERS, ...when });
  }

  @Get()
  list(@Query('cursor') cursor?: string) {
    return this.pitstop.list({ topic: REMINDERS, cursor });
  }

  @Patch(':id')
  @HttpCode(204)
  async reschedule(@Param('id') id: string, @Body() { at }: RescheduleDto) {
    const moved = await this.pitstop.reschedule(id, at);
    if (!moved) throw new NotFoundException('No reminder with this id is waiting');
  }

  @Delete(':id')
  @HttpCode(204)
  async cancel(@Param('id') id: string) {
    const removed = await this.pitstop.remove(id);
    if (!removed) throw new NotFoundException('No reminder has this id');
  }
}
