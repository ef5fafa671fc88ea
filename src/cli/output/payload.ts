import { decodeText } from '../../core/codecs/charset.js';
import { parseContentType } from '../../core/codecs/content-type.js';
import { reasonOf } from '../../core/errors/text.js';
import type { Message } from '../../core/extension.js';

export type EncodedMessage = Pick<Message, 'channel' | 'body' | 'contentType' | 'data'>;

/** JSON stays as its source text, since parsing and printing would round long numbers and drop repeated keys. */
export type Payload =
  { readonly form: 'json' | 'text'; readonly text: string } | { readonly form: 'bytes'; readonly error?: string };

/** Classifies a message's body as the bus's codecs would decode it. It never throws. */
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

/** The value that an OSGi filter is applied to: `undefined` if the payload cannot be decoded. */
export function fieldsOf(message: EncodedMessage): unknown {
  try {
    return message.data;
  } catch {
    return undefined;
  }
}
