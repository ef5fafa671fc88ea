import type { Schema } from '../../core/channels/standard-schema.js';
import { type ChannelLike, isTyped } from '../../core/channels/typed-channel.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { checkArgument, checkOptions, isRecord, type Rules, rule } from '../../core/options/check-options.js';

/** What `asyncApi()` describes. The keys of `servers` and `channels` become ids in the document. */
export interface AsyncApiOptions {
  info: AsyncApiInfo;
  /** URLs as `connect` takes them. Their credentials and queries are left out. */
  servers?: Readonly<Record<string, string | AsyncApiServer>>;
  channels: Readonly<Record<string, AsyncApiChannel>>;
  /** Converts a schema to JSON Schema, draft 7. On `undefined`, the schema's own Standard JSON Schema is used. */
  toJsonSchema?(schema: Schema): object | undefined;
}

/** AsyncAPI's Info Object, which goes into the document as it is. */
export interface AsyncApiInfo {
  title: string;
  /** The application's version. */
  version: string;
  description?: string;
  termsOfService?: string;
  contact?: { name?: string; url?: string; email?: string };
  license?: { name: string; url?: string };
}

/** A broker with a description. */
export interface AsyncApiServer {
  url: string;
  description?: string;
}

/** A channel, and what the application does with it. */
export interface AsyncApiChannel {
  channel: ChannelLike;
  /** The application publishes or requests here. */
  send?: boolean;
  /** The application subscribes or responds here. */
  receive?: boolean;
  description?: string;
  /** Descriptions of the template's parameters, by name. */
  parameters?: Readonly<Record<string, string>>;
  /** The data's content type. Default: text for a string schema, else JSON. */
  contentType?: string;
}

/** An AsyncAPI 3 document: plain data, ready for `JSON.stringify`. */
export interface AsyncApiDocument {
  asyncapi: string;
  info: AsyncApiInfo;
  servers?: Record<string, Record<string, unknown>>;
  channels: Record<string, Record<string, unknown>>;
  operations: Record<string, Record<string, unknown>>;
  components: Record<'messages' | 'schemas', Record<string, Record<string, unknown>>>;
}

const { text, object, boolean } = rule;
const documentRules: Rules<AsyncApiOptions> = {
  info: object,
  servers: object,
  channels: object,
  toJsonSchema: rule.function,
};
const infoRules: Rules<AsyncApiInfo> = {
  title: text,
  version: text,
  description: text,
  termsOfService: text,
  contact: object,
  license: object,
};
const channelRules: Rules<AsyncApiChannel> = {
  channel: rule.either(text, { expected: 'a typed channel', accepts: isTyped }),
  send: boolean,
  receive: boolean,
  description: text,
  parameters: {
    expected: 'an object of strings',
    accepts: (value) => isRecord(value) && Object.values(value).every(text.accepts),
  },
  contentType: text,
};

/** Throws `INVALID_OPTION` for what is misspelt, missing or of the wrong type. */
export function checkDescription(options: AsyncApiOptions): void {
  checkFields('asyncApi()', options, documentRules, ['info', 'channels']);
  checkFields('"info"', options.info, infoRules, ['title', 'version']);
  for (const [id, server] of Object.entries(options.servers ?? {})) {
    checkId(id);
    if (typeof server !== 'string')
      checkFields(`the server ${quote(id)}`, server, { url: text, description: text }, ['url']);
  }
  for (const [id, entry] of Object.entries(options.channels)) {
    checkId(id);
    if (isTyped(entry) || typeof entry === 'string') {
      throw new MessagingError('INVALID_OPTION', `Say what is done with ${quote(id)}, as in { channel, send: true }.`);
    }
    checkFields(`the channel ${quote(id)}`, entry, channelRules, ['channel']);
  }
}

function checkFields<T>(owner: string, given: T, rules: Rules<T>, required: readonly (keyof T & string)[]): void {
  checkOptions(owner, given, rules);
  for (const name of required) checkArgument(`The option "${name}" of ${owner}`, given?.[name], rules[name]);
}

/** Dots are reserved for derived ids, such as `<id>.reply`, so that those cannot clash with the user's. */
function checkId(id: string): void {
  if (/^[A-Za-z0-9][\w-]*$/.test(id)) return;
  const hint = 'start with a letter or digit, and go on with those, "_" and "-"';
  throw new MessagingError('INVALID_OPTION', `${quote(id)} cannot be an id in the document: ${hint}.`);
}
