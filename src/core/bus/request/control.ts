import { CONTROL_PREFIX } from '../../channels/names.js';
import { hasCode, type MessagingError } from '../../errors/messaging-error.js';
import { type ConsumerHost, consumerSpec, ReconnectingConsumer } from '../connection/reconnecting-consumer.js';
import { type Control, readControl } from './protocol.js';

/**
 * A consumer of the cancellations and credits for requests on `pattern`. One that it misses during a reconnection only
 * leaves a responder working, or waiting, until the request's deadline.
 */
export function controlConsumer(
  host: ConsumerHost,
  pattern: string,
  listener: (control: Control) => void,
): ReconnectingConsumer {
  return new ReconnectingConsumer(host, consumerSpec({ role: 'control', pattern: CONTROL_PREFIX + pattern }), {
    deliver: (delivery) => {
      delivery.ack();
      const control = readControl(delivery.packet);
      if (control) listener(control);
    },
  });
}

/** Whether the broker, or its access rules, allow no control consumer. Requests and deadlines work without one. */
export function isControlUnavailable(error: unknown): error is MessagingError {
  return hasCode(error, 'UNSUPPORTED', 'AUTH', 'INVALID_CHANNEL');
}
