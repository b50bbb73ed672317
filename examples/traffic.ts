import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { OnDeferredMessage, PitstopService } from 'nestjs-pitstop';

const lot = (below: number) => Math.floor(Math.random() * below);

/** Made-up work, some of which fails, so that the dashboard has something to show. */
@Injectable()
export class Traffic {
  constructor(private readonly pitstop: PitstopService) {}

  @OnDeferredMessage('orders', { every: '5s', keepHistory: false })
  async takeOrders() {
    const orders = Array.from({ length: 1 + lot(6) }, () => lot(100_000));
    await this.pitstop.storeMany(
      orders.flatMap((order) => [
        { topic: 'email', id: `receipt:${order}`, message: { order } },
        { topic: 'email', id: `review:${order}`, message: { order }, in: lot(3_600_000) },
        { topic: 'webhook', id: `webhook:${order}`, message: { order }, key: `shop-${order % 5}` },
      ]),
    );
  }

  @OnDeferredMessage('email')
  async sendEmail() {
    await sleep(20 + lot(200));
    return { providerId: `msg_${lot(1e9)}` };
  }

  @OnDeferredMessage('webhook', { retry: { delays: ['5s'] }, keepDead: '1 day' })
  async callWebhook({ order }: { order: number }) {
    await sleep(100 + lot(1_500));
    if (order % 41 === 0) throw new Error(`The shop has no order ${order}`);
    if (order % 23 === 0) {
      throw new Error(`The webhook for order ${order} failed`, {
        cause: new Error('Timed out after 1500 ms'),
      });
    }
    return { status: 200 };
  }

  @OnDeferredMessage('exchange-rates', { cron: '*/5 * * * *', retry: { attempts: 1 } })
  fetchRates() {
    throw new Error('The API key has expired');
  }
}
