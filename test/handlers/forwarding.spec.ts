import { Controller } from '@nestjs/common';
import { ClientProxyFactory, EventPattern, Transport } from '@nestjs/microservices';
import { Test } from '@nestjs/testing';
import { bootFake, deferred, handler, outcomes } from '../support/app.js';

it('forwards to a message queue in one line, and nacks a send that fails', async () => {
  const received = deferred();
  @Controller()
  class Consumer {
    @EventPattern('reminder.due')
    receive(data) {
      received.resolve(data);
    }
  }
  const listen = async (port) => {
    const module = await Test.createTestingModule({ controllers: [Consumer] }).compile();
    const server = module.createNestMicroservice({
      transport: Transport.TCP,
      options: { host: '127.0.0.1', port },
      logger: false,
    });
    await server.listen();
    return server;
  };
  const first = await listen(0);
  const { port } = first.unwrap<any>().address();
  await first.close();

  const client = ClientProxyFactory.create({
    transport: Transport.TCP,
    options: { host: '127.0.0.1', port },
  });
  const { pitstop, tester } = await bootFake({
    providers: [handler('default', (message) => client.emit('reminder.due', message))],
  });
  await pitstop.store({ id: 'a' }, {});
  expect(await tester.advance(0)).toMatchObject([
    { outcome: 'nacked', error: { code: 'ECONNREFUSED' } },
  ]);

  const server = await listen(port);
  try {
    expect(outcomes(await tester.advance('1m'))).toEqual(['acked']);
    expect(await received.promise).toEqual({ id: 'a' });
  } finally {
    client.close();
    await server.close();
  }
});
