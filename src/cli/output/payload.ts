import { repeatedHeaders } from '../../core/adapter/packets.js';
import { Codecs } from '../../core/codecs/codecs.js';
import type { EncodedBody } from '../../core/codecs/content-encoding.js';
import { reasonOf } from '../../core/errors/text.js';
import { type Bus, extensionOf, type Message, packetOf } from '../../core/extension.js';

/** A message as it is shown: decompressed, and with no content encoding left but a charset. */
export interface Content extends Omit<EncodedBody, 'headers'> {
  /** Why it could not be decompressed. `body` is then as it travelled. */
  readonly error?: string | undefined;
}

/** JSON stays as its source text, since parsing and printing would round long numbers and drop repeated keys. */
export type Payload =
  { readonly form: 'json' | 'text'; readonly text: string } | { readonly form: 'bytes'; readonly error?: string };

const codecs = new Codecs();

const causeOf = (error: unknown): string => reasonOf((error as Error).cause ?? error);

/** It never throws. */
export function contentOf(bus: Bus, message: Message): Content {
  const packet = packetOf(message);
  const { channel, contentType } = message;
  const { tombstone } = packet;
  try {
    const { body, charset } = extensionOf(bus).codecs.unpack({ ...packet, channel });
    return { channel, body, contentType, contentEncoding: charset, tombstone };
  } catch (error) {
    return { channel, body: packet.body, contentType, tombstone, error: causeOf(error) };
  }
}

/** Classifies a body as the bus's codecs would decode it. It never throws. */
export function payloadOf(content: Content): Payload {
  if (content.error) return { form: 'bytes', error: content.error };
  if (content.tombstone) return { form: 'json', text: content.body.length === 0 ? '' : 'null' };
  try {
    const decoded = codecs.decodePacket(content, (text): Payload => ({ form: 'json', text }));
    if (decoded instanceof Uint8Array) return { form: 'bytes' };
    if (typeof decoded === 'string') return { form: 'text', text: decoded };
    return (decoded as Payload | undefined) ?? { form: 'json', text: '' };
  } catch (error) {
    return { form: 'bytes', error: causeOf(error) };
  }
}

/** The value that an OSGi filter is applied to, with every integer exact, or why there is none. */
export function fieldsOf(content: Content): { fields?: unknown; error?: string } {
  if (content.error) return { error: content.error };
  try {
    return { fields: codecs.bigIntegers.dataOf(codecs.decodePacket(content), 'filter', content.channel, content) };
  } catch (error) {
    return { error: causeOf(error) };
  }
}

/** Every value of each header that stands more than once, or `undefined` if none does. */
export function headerValuesOf(message: Message): Record<string, string[]> | undefined {
  return repeatedHeaders({ headers: message.headers, headerValues: packetOf(message).headerValues });
}
