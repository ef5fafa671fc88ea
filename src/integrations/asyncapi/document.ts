import type { Schema } from '../../core/channels/standard-schema.js';
import { channel, isTyped, type TypedChannel } from '../../core/channels/typed-channel.js';
import { JSON_TYPE, TEXT_TYPE } from '../../core/codecs/content-type.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { addressOf } from './addresses.js';
import { type AsyncApiChannel, type AsyncApiDocument, type AsyncApiOptions, checkDescription } from './options.js';
import { asComponents, jsonSchemaOf } from './schemas.js';
import { describeServer, type Separator } from './servers.js';

const ACTIONS = ['send', 'receive'] as const;
const ref = (...path: string[]) => ({ $ref: `#/${path.join('/')}` });

/**
 * Describes an application's channels as an AsyncAPI 3 document. It connects to nothing.
 *
 * @example
 * const document = asyncApi({
 *   info: { title: 'Shop', version: '1.0.0' },
 *   servers: { production: 'amqps://broker.example.com' },
 *   channels: { orderCreated: { channel: created, send: true } },
 * });
 */
export function asyncApi(options: AsyncApiOptions): AsyncApiDocument {
  checkDescription(options);
  const writer = new DocumentWriter(options);
  for (const [id, entry] of Object.entries(options.channels)) writer.add(id, entry);
  // Drops the fields that are undefined, and shares nothing with the options.
  return JSON.parse(JSON.stringify(writer.document));
}

class DocumentWriter {
  readonly document: AsyncApiDocument;
  readonly #convert: AsyncApiOptions['toJsonSchema'];
  /** Server ids, grouped by the separator that their broker puts between a channel's levels. */
  readonly #serversBySeparator = new Map<Separator, string[]>();

  constructor({ info, servers = {}, toJsonSchema }: AsyncApiOptions) {
    const described: AsyncApiDocument['servers'] = {};
    for (const [id, server] of Object.entries(servers)) {
      const { separator, object } = describeServer(server);
      described[id] = object;
      this.#serversBySeparator.set(separator, [...(this.#serversBySeparator.get(separator) ?? []), id]);
    }
    this.document = {
      asyncapi: '3.0.0',
      info,
      servers: this.#serversBySeparator.size > 0 ? described : undefined,
      channels: {},
      operations: {},
      components: { messages: {}, schemas: {} },
    };
    if (this.#serversBySeparator.size === 0) this.#serversBySeparator.set('/', []);
    this.#convert = toJsonSchema;
  }

  add(id: string, entry: AsyncApiChannel): void {
    const { channels, operations } = this.document;
    const target = (isTyped(entry.channel) ? entry.channel : channel(entry.channel as string)) as TypedChannel;
    const where = quote(target.template);
    const replies = `${id}.reply`;
    const data = this.#message(id, target.data, `The data schema of ${where}`, entry.contentType);
    const replyMessage = target.reply && this.#message(replies, target.reply, `The reply schema of ${where}`);
    const reply = replyMessage && {
      channel: ref('channels', replies),
      messages: [ref('channels', replies, 'messages', 'reply')],
    };

    // An AsyncAPI channel has one address, so each separator needs a channel of its own.
    for (const [index, [separator, servers]] of [...this.#serversBySeparator].entries()) {
      const key = index === 0 ? id : `${id}.on.${servers[0]}`;
      const { address, names } = addressOf(target, separator);
      channels[key] = {
        address,
        description: entry.description,
        servers: this.#serversBySeparator.size > 1 ? servers.map((server) => ref('servers', server)) : undefined,
        parameters: parametersOf(id, names, entry.parameters),
        messages: { data },
      };
      const operation = { channel: ref('channels', key), messages: [ref('channels', key, 'messages', 'data')], reply };
      for (const action of ACTIONS) if (entry[action]) operations[`${key}.${action}`] = { action, ...operation };
    }
    if (!replyMessage) return;
    channels[replies] = {
      address: null,
      description: 'Each request names its own.',
      messages: { reply: replyMessage },
    };
  }

  /** Adds a message and its schema to the components, and returns the reference to it. */
  #message(name: string, schema: Schema | undefined, subject: string, contentType?: string): object {
    const { messages, schemas } = this.document.components;
    const payload = schema && jsonSchemaOf(schema, subject, this.#convert);
    // A definition's key is prefixed with its schema's key, so no schema's key may be a prefix of another's.
    const key = name.includes('.') ? name : `${name}.data`;
    if (payload) Object.assign(schemas, asComponents(key, payload));
    messages[name] = {
      name,
      contentType: contentType ?? (payload && (payload.type === 'string' ? TEXT_TYPE : JSON_TYPE)),
      payload: payload && ref('components', 'schemas', key),
    };
    return ref('components', 'messages', name);
  }
}

function parametersOf(
  id: string,
  names: readonly string[],
  given: AsyncApiChannel['parameters'] = {},
): object | undefined {
  const descriptions = new Map(Object.entries(given));
  for (const name of descriptions.keys()) {
    if (names.includes(name)) continue;
    const text = `The channel ${quote(id)} has no open parameter ${quote(name)}. It has ${names.join(', ') || 'none'}.`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  if (names.length === 0) return undefined;
  return Object.fromEntries(names.map((name) => [name, { description: descriptions.get(name) }]));
}
