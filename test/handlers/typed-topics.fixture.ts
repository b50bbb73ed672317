import {
  defineTopic,
  OnDeferredMessage,
  type DeliveryContext,
  type PitstopService,
} from '../../src/index.js';

class EmailDto {
  to!: string;
}
const Email = defineTopic('email', EmailDto);

export class Handlers {
  @OnDeferredMessage(Email)
  right(message: EmailDto, context: DeliveryContext) {
    return [message, context];
  }

  @OnDeferredMessage(Email)
  noParameters() {}

  // @ts-expect-error -- another type
  @OnDeferredMessage(Email)
  wrong(message: { count: number }) {
    return message;
  }

  // @ts-expect-error -- asks for more than the topic has
  @OnDeferredMessage(Email)
  greedy(message: { to: string; cc: string }) {
    return message;
  }
}

export async function store(pitstop: PitstopService) {
  await pitstop.store({ id: 7, to: 'a' }, { topic: Email, in: '1h' });
  await pitstop.store({ anything: true }, { topic: 'untyped' });
  await pitstop.store({ anything: true }, new Date(0));
  await pitstop.storeMany([{ message: { to: 'a' }, topic: Email }]);
  // @ts-expect-error -- a wrong field type
  await pitstop.store({ to: 5 }, { topic: Email });
  // @ts-expect-error -- a missing field
  await pitstop.storeMany([{ message: {}, topic: Email }]);
  // @ts-expect-error -- an unknown option
  await pitstop.store({}, { delay: 5000 });

  for await (const { message } of pitstop.listen({ topics: [Email] })) message.to.trim();
}
