import { Injectable } from '@nestjs/common';
import {
  OnDeferredMessage,
  PitstopService,
  type StepContext,
  UnrecoverableError,
} from 'nestjs-pitstop';
import { type Trip, TRIPS } from './trip.js';

/** A saga: if the trip fails or is cancelled, Pitstop undoes its bookings, the latest first. */
@Injectable()
export class TripsHandler {
  constructor(private readonly pitstop: PitstopService) {}

  @OnDeferredMessage(TRIPS, { steps: true, keepDead: '1 day' })
  async arrange({ city }: Trip, { step, waitFor }: StepContext) {
    await step('flight', () => book(`a flight to ${city}`), { undo: (flight) => giveBack(flight) });
    await step('hotel', ({ attempt }) => bookHotel(city, attempt), {
      retry: { attempts: 3, delay: '1s' },
      undo: giveBack,
    });
    const notice = await waitFor('confirmed', { timeout: '10m' });
    if (!notice) throw new UnrecoverableError('The trip was not confirmed in time');
    await step('tickets', () => console.log(`Trip: issued the tickets for ${city}`));
    await step('announce', () => this.pitstop.store({ city }, { topic: 'trip.sold' }));
  }
}

// These stand in for other services. Pass a real one the `deliveryKey` of the step or the undo.

interface Booking {
  item: string;
}

function book(item: string): Booking {
  console.log(`Trip: booked ${item}`);
  return { item };
}

function bookHotel(city: string, attempt: number): Booking {
  if (attempt === 1) throw new Error('The hotel service is busy');
  if (city === 'Atlantis') throw new UnrecoverableError('Atlantis has no hotel');
  return book(`a hotel in ${city}`);
}

function giveBack({ item }: Booking) {
  console.log(`Trip: gave back ${item}`);
}
