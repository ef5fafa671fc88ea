import type { OutgoingPacket } from '../../src/core/adapter/index.js';

/** The core ends a dead letter's trail with the channel that it is sent to. */
export function isDeadLetter({ copy, headers, channel }: OutgoingPacket): boolean {
  return copy === true && headers['dead-letter-trail']?.split('+').at(-1) === channel;
}
