/** A client gets a message as text fields and a body. The gateway adds the rest to the client's copies of it. */
import type { Packet } from '../../core/adapter/contract.js';
import { quote } from '../../core/errors/text.js';
import type { BusExtension, PacketInput } from '../../core/extension.js';

/** Names what a message has that a client is not sent, or is `undefined` if there is nothing. */
export function nativePartsOf({ original, headerValues, keyBytes }: Packet): readonly string[] | undefined {
  let parts = original?.untranslated?.() ?? [];
  if (headerValues) parts = [...parts, 'repeated or binary headers'];
  if (keyBytes) parts = [...parts, 'binary key'];
  return parts.length > 0 ? parts : undefined;
}

/**
 * Adds what the client was not sent of `received` to its validated copy. A copy of a request, or one with another body,
 * does not get the reply address or correlation id: with those, a client could forge a reply.
 */
export function completeCopy(copy: PacketInput, received: Packet, { reporter }: BusExtension): PacketInput {
  const sameBody = received.tombstone ? copy.tombstone === true : Buffer.compare(copy.body, received.body) === 0;
  const whole = sameBody && received.replyTo === undefined;
  if (!whole && received.original?.untranslated?.().length) {
    const text = `A client's copy for ${quote(copy.channel)} has a new body or is a request, so it lacks the native properties.`;
    reporter.warn(`${text} To keep them, make the copy on a bus that is connected to the broker.`, {
      key: 'client copy',
      altered: 1,
    });
  }
  return {
    ...copy,
    copy: true,
    contentEncoding: sameBody ? received.contentEncoding : undefined,
    headerValues: received.headerValues,
    keyBytes: copy.key === received.key ? received.keyBytes : undefined,
    correlationId: whole ? received.correlationId : undefined,
    original: whole ? received.original : undefined,
  };
}
