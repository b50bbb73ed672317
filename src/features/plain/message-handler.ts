import { fromPayload } from '../../core/message/payload.js';
import { ACK } from '../../engine/outcome.js';
import type { JobHandler } from '../../engine/pipeline.js';

/** Calls the handlers and listeners of a job of one message. */
export const handleMessage: JobHandler = async ({ job, route, timeout }, added) => {
  const delivery = job[0]!;
  const context = Object.assign(delivery.context(), added);
  const result = await route.deliver(fromPayload(delivery.record.payload!), context, timeout);
  return [result === undefined ? ACK : { kind: 'ack', result }];
};
