import { MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { type Rule, rule } from '../../../core/options/check-options.js';
import { ClientError } from '../../client-error.js';
import type { Session } from '../../session/session.js';
import { Callee } from './callee.js';
import { type CallCallbacks, Caller } from './caller.js';
import type { WampConnection } from './connection.js';
import { WampError } from './errors.js';
import {
  fieldsOf,
  type IsPayload,
  isDict,
  isWampId,
  optional,
  randomWampId,
  string,
  type WampMessage,
} from './messages.js';
import { asArguments, asValue, type Content, payloadElements, payloadOf } from './payloads.js';
import { Topics } from './topics.js';
import { channelOfDotted } from './uris.js';

const ERROR = 8;
const PUBLISH = 16;
const PUBLISHED = 17;
const SUBSCRIBE = 32;
const SUBSCRIBED = 33;
const UNSUBSCRIBE = 34;
const UNSUBSCRIBED = 35;
const EVENT = 36;
const CALL = 48;
const RESULT = 50;
const REGISTER = 64;
const REGISTERED = 65;
const UNREGISTER = 66;
const UNREGISTERED = 67;
const INVOCATION = 68;
const YIELD = 70;

export const CONCURRENT_TYPES = [SUBSCRIBE, REGISTER];

const PAYLOAD_START: Readonly<Record<number, number>> = { [PUBLISH]: 4, [CALL]: 4, [YIELD]: 3, [ERROR]: 5 };
export const isPayload: IsPayload = (type, index) => index >= (PAYLOAD_START[type] ?? Number.POSITIVE_INFINITY);

const PUBLICATION_HEADER = 'wamp-publication';

type Dict = Record<string, unknown>;
type UriRequest = [request: number, options: Dict, uri: string, args?: unknown[], kwargs?: Dict];
type Yield = [request: number, options: Dict, args?: unknown[], kwargs?: Dict];

const id: Rule = { expected: 'an id', accepts: isWampId };
const ids: Rule = { expected: 'an array of ids', accepts: (value) => Array.isArray(value) && value.every(isWampId) };
const absent: Rule = { expected: 'left out: the gateway lacks it', accepts: () => false };
const PAYLOAD = [optional(rule.array), optional({ ...rule.object, accepts: isDict })];
const URI_REQUEST = [id, rule.object, string, ...PAYLOAD];
const INVOCATION_ERROR = [rule.oneOf(INVOCATION), ...URI_REQUEST];

/** WAMP says to ignore unknown options. The `absent` ones are refused: ignoring them would misdirect a message. */
const PUBLISH_OPTIONS = {
  exclude_me: rule.boolean,
  exclude: ids,
  eligible: ids,
  exclude_authid: absent,
  exclude_authrole: absent,
  eligible_authid: absent,
  eligible_authrole: absent,
};
const MATCH_OPTIONS = { match: rule.oneOf('exact') };
const CALL_OPTIONS = { timeout: rule.delay };

/** The broker and the dealer of one version 2 session. */
export class Router {
  readonly #connection: WampConnection;
  readonly #topics: Topics;
  readonly #caller: Caller;
  readonly #callee: Callee;

  constructor(connection: WampConnection, session: Session) {
    this.#connection = connection;
    this.#topics = new Topics(connection, session);
    this.#caller = new Caller(connection, session);
    this.#callee = new Callee(connection, session, (invocation, registration, payload) =>
      connection.send(INVOCATION, invocation, registration, {}, ...payloadElements(payload)),
    );
  }

  /** Throws `MalformedFrame` at once, and answers any other failure with an error message. */
  handle(message: WampMessage): Promise<void> {
    const [type, request] = message;
    return this.#execute(message).catch((cause) => this.#sendError(type, request as number, WampError.from(cause)));
  }

  end(): void {
    this.#caller.end();
    this.#callee.end();
  }

  #execute(message: WampMessage): Promise<void> {
    const connection = this.#connection;
    switch (message[0]) {
      case PUBLISH: {
        const fields = fieldsOf<UriRequest>(message, ...URI_REQUEST);
        const published = this.#publish(fields);
        return fields[1].acknowledge === true
          ? published
          : published.catch((cause) => connection.logRefusal('an event', cause));
      }
      case SUBSCRIBE:
        return connection.blockUntil(this.#subscribe(fieldsOf(message, ...URI_REQUEST)));
      case UNSUBSCRIBE:
        return connection.blockUntil(this.#unsubscribe(fieldsOf(message, id, id)));
      case CALL:
        return this.#call(fieldsOf(message, ...URI_REQUEST));
      case REGISTER:
        return connection.blockUntil(this.#register(fieldsOf(message, ...URI_REQUEST)));
      case UNREGISTER:
        return connection.blockUntil(this.#unregister(fieldsOf(message, id, id)));
      case YIELD: {
        const [request, , args = [], kwargs] = fieldsOf<Yield>(message, id, rule.object, ...PAYLOAD);
        return this.#callee.answer(request, asValue({ args, kwargs }));
      }
      case ERROR: {
        const [, request, , uri, args = [], kwargs] = fieldsOf<[number, ...UriRequest]>(message, ...INVOCATION_ERROR);
        const text = typeof args[0] === 'string' ? args[0] : uri;
        return this.#callee.answer(request, new WampError(uri, text, { args, kwargs }));
      }
      default:
        throw new MalformedFrame('a WAMP 2 client may not send this type of message now');
    }
  }

  async #publish([request, options, uri, args = [], kwargs]: UriRequest): Promise<void> {
    checkKnownOptions(options, PUBLISH_OPTIONS);
    const { exclude = [], eligible } = options as { exclude?: number[]; eligible?: number[] };
    const audience = {
      exclude: options.exclude_me === false ? exclude : [...exclude, this.#connection.wampSession],
      eligible,
    };
    const publication = randomWampId();
    const { data, headers } = asValue({ args, kwargs });
    const content = { data, headers: { ...headers, [PUBLICATION_HEADER]: String(publication) } };
    await this.#topics.publish(channelOfDotted(uri), content, audience);
    if (options.acknowledge === true) this.#connection.send(PUBLISHED, request, publication);
  }

  async #subscribe([request, options, uri]: UriRequest): Promise<void> {
    checkKnownOptions(options, MATCH_OPTIONS);
    const onEvent = (content: Content, subscription: number): void => {
      const given = Number(content.headers[PUBLICATION_HEADER]);
      const publication = isWampId(given) && given > 0 ? given : randomWampId();
      this.#connection.send(EVENT, subscription, publication, {}, ...payloadElements(payloadOf(content)));
    };
    const confirm = (subscription: number): void => this.#connection.send(SUBSCRIBED, request, subscription);
    await this.#topics.subscribe(uri, channelOfDotted(uri), onEvent, confirm);
  }

  async #unsubscribe([request, subscription]: [number, number]): Promise<void> {
    const uri = this.#topics.uriOf(subscription);
    if (uri === undefined)
      throw new WampError('wamp.error.no_such_subscription', 'This session has no such subscription.');
    await this.#topics.unsubscribe(uri);
    this.#connection.send(UNSUBSCRIBED, request);
  }

  async #call([request, options, uri, args = [], kwargs]: UriRequest): Promise<void> {
    checkKnownOptions(options, CALL_OPTIONS);
    const callbacks: CallCallbacks = {
      succeed: (content) => this.#connection.send(RESULT, request, {}, ...payloadElements(payloadOf(content))),
      fail: (error) => this.#sendError(CALL, request, error),
    };
    const timeout = (options.timeout as number | undefined) || undefined;
    await this.#caller.call(channelOfDotted(uri), asArguments({ args, kwargs }), callbacks, timeout);
  }

  async #register([request, options, uri]: UriRequest): Promise<void> {
    checkKnownOptions(options, MATCH_OPTIONS);
    await this.#callee.register(channelOfDotted(uri), (one) => this.#connection.send(REGISTERED, request, one));
  }

  async #unregister([request, registration]: [number, number]): Promise<void> {
    await this.#callee.unregister(registration);
    this.#connection.send(UNREGISTERED, request);
  }

  #sendError(type: number, request: number, { uri, payload }: WampError): void {
    this.#connection.send(ERROR, type, request, {}, uri, ...payloadElements(payload));
  }
}

function checkKnownOptions(options: Dict, rules: Readonly<Record<string, Rule>>): void {
  for (const [name, { accepts, expected }] of Object.entries(rules)) {
    if (options[name] === undefined || accepts(options[name])) continue;
    throw new ClientError('INVALID_OPTION', `The option "${name}" must be ${expected}.`);
  }
}
