import { Injectable } from '@nestjs/common';
import { type DeliveryContext, OnDeferredMessage } from 'nestjs-pitstop';
import { type Trip } from './trip.js';

/** Two subscribers of one event. The second fails once, and the first does not run again for that. */
@Injectable()
export class SalesSubscribers {
  @OnDeferredMessage('trip.sold', { subscriber: 'receipt' })
  sendReceipt({ city }: Trip) {
    console.log(`Sale: sent the receipt for ${city}`);
  }

  @OnDeferredMessage('trip.sold', { subscriber: 'loyalty' })
  addMiles({ city }: Trip, { attempt }: DeliveryContext) {
    if (attempt === 1) throw new Error('The loyalty service is busy');
    console.log(`Sale: added the miles for ${city}`);
  }
}
