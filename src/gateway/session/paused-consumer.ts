/** Consumers for protocols whose clients acknowledge nothing. */

import type { Consumer } from '../../core/adapter/contract.js';
import { consumerSpec, PRIVATE_HEADER } from '../../core/extension.js';
import type { ClientDelivery, ClientReceiver } from './client.js';
import { type ClientSpec, DEFAULT_PREFETCH, type Session } from './session.js';

type PartialClientSpec = Pick<ClientSpec, 'role' | 'pattern'> & Partial<ClientSpec>;

/** An open consumer whose deliveries are buffered until `start`, so that it can be confirmed to the client first. */
export interface PausedConsumer extends Consumer {
  start(): void;
}

/** Rejects with a `ClientError`. The buffered deliveries are unsettled, so the prefetch limits their number. */
export async function openPaused(
  session: Session,
  spec: PartialClientSpec,
  receiver: ClientReceiver,
): Promise<PausedConsumer> {
  let buffered: ClientDelivery[] | undefined = [];
  const consumer = await session.consume(consumerSpec({ prefetch: DEFAULT_PREFETCH, ...spec }), {
    deliver: (delivery) => {
      // A patchbus client drops the library's private messages itself. These clients would not.
      if (delivery.packet.headers[PRIVATE_HEADER] !== undefined) delivery.settlement?.ack();
      else if (buffered) buffered.push(delivery);
      else receiver.deliver(delivery);
    },
    lost: (error) => receiver.lost(error),
  });
  const start = (): void => {
    // Settling one may deliver the next synchronously, which must be buffered behind the rest.
    for (const delivery of buffered ?? []) receiver.deliver(delivery);
    buffered = undefined;
  };
  return { ...consumer, start };
}
