import type { Message } from '../../core/bus/message.js';
import { decodeText } from '../../core/codecs/charset.js';
import { parseContentType } from '../../core/codecs/content-type.js';
import { reasonOf } from '../../core/errors/text.js';

export type EncodedMessage = Pick<Message, 'channel' | 'body' | 'contentType' | 'data'>;

/** JSON stays as its source text, since parsing and printing would round long numbers and drop repeated keys. */
export type Payload =
  { readonly form: 'json' | 'text'; readonly text: string } | { readonly form: 'bytes'; readonly error?: string };

/** What a message holds, by the bus's own rules. It never throws. */
export function payloadOf(message: EncodedMessage): Payload {
  try {
    const { data, body, contentType } = message;
    if (data instanceof Uint8Array) return { form: 'bytes' };
    if (data === null && body.length === 0) return { form: 'json', text: '' };
    const type = contentType ? parseContentType(contentType) : undefined;
    const text = decodeText(body, type?.charset);
    return { form: (type ? type.form === 'json' : data !== text) ? 'json' : 'text', text };
  } catch (error) {
    return { form: 'bytes', error: reasonOf((error as Error).cause ?? error) };
  }
}

/** What an OSGi filter sees: a payload that cannot be decoded has no fields. */
export function fieldsOf(message: EncodedMessage): unknown {
  try {
    return message.data;
  } catch {
    return undefined;
  }
}
