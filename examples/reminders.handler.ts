import { Injectable } from '@nestjs/common';
import { type DeliveryContext, OnDeferredMessage } from 'nestjs-pitstop';
import { type Reminder, REMINDERS } from './reminder.js';

@Injectable()
export class RemindersHandler {
  /** Returning acks the reminder. Throwing would bring it back for another attempt. */
  @OnDeferredMessage(REMINDERS)
  remind({ text }: Reminder, { dueAt }: DeliveryContext) {
    const now = new Date().toISOString();
    console.log(`${now} Reminder: ${JSON.stringify(text)} (due ${dueAt.toISOString()})`);
  }
}
