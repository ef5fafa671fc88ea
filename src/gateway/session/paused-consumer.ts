/** Consumers for protocols whose clients acknowledge nothing. */

import type { Consumer } from '../../core/adapter/contract.js';
import { consumerSpec, PRIVATE_HEADER } from '../../core/extension.js';
import type { ClientDelivery, ClientReceiver } from './client.js';
import type { ClientSpec, Session } from './session.js';

const PREFETCH = 100;

/** A consumer that runs, and whose deliveries wait until the client has been told so. */
export interface PausedConsumer extends Consumer {
  start(): void;
}

export type PartialClientSpec = Pick<ClientSpec, 'role' | 'pattern'> & Partial<ClientSpec>;

/** Rejects with a `ClientError`. What waits for `start` is unsettled, so the prefetch bounds it. */
export async function openPaused(
  session: Session,
  spec: PartialClientSpec,
  receiver: ClientReceiver,
): Promise<PausedConsumer> {
  let buffered: ClientDelivery[] | undefined = [];
  const consumer = await session.consume(consumerSpec({ prefetch: PREFETCH, ...spec }), {
    deliver: (delivery) => {
      // These clients have no core of their own to drop the library's messages.
      if (delivery.packet.headers[PRIVATE_HEADER] !== undefined) delivery.settlement?.ack();
      else if (buffered) buffered.push(delivery);
      else receiver.deliver(delivery);
    },
    lost: (error) => receiver.lost(error),
  });
  const start = (): void => {
    // Settling one may bring the next at once, which has to queue behind the rest.
    for (const delivery of buffered ?? []) receiver.deliver(delivery);
    buffered = undefined;
  };
  return { ...consumer, start };
}
