import { MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { JsonNumber } from '../../../core/codecs/json-number.js';
import { quote } from '../../../core/errors/text.js';
import { type Rule, rule } from '../../../core/options/check-options.js';
import { type CallCallbacks, Caller } from './caller.js';
import type { WampConnection, WampVersion } from './connection.js';
import { WampError } from './errors.js';
import { fieldsOf, type IsPayload, optional, string, type WampMessage } from './messages.js';
import { asArguments, asValue } from './payloads.js';
import { Topics } from './topics.js';
import { channelOfUrl, Prefixes } from './uris.js';

const WELCOME = 0;
const PREFIX = 1;
const CALL = 2;
const CALL_RESULT = 3;
const CALL_ERROR = 4;
const SUBSCRIBE = 5;
const UNSUBSCRIBE = 6;
const PUBLISH = 7;
const EVENT = 8;

type Publish = [uri: string, event: unknown, exclude?: boolean | string[], eligible?: string[]];

const isNumber = (value: unknown): boolean =>
  typeof value === 'number' || (value instanceof JsonNumber && value.literal.length <= 255);
const callId: Rule = {
  expected: 'a string of at most 255 characters',
  // Some clients use numbers as call ids.
  accepts: (value) => (typeof value === 'string' ? value.length <= 255 : isNumber(value)),
};
const present: Rule = { expected: 'present', accepts: (value) => value !== undefined };
const sessions: Rule = {
  expected: 'an array of session ids',
  accepts: (value) => Array.isArray(value) && value.every((id) => typeof id === 'string' || typeof id === 'number'),
};
const PUBLISH_FIELDS = [string, present, optional(rule.either(rule.boolean, sessions)), optional(sessions)];

/** WAMP version 1. The server speaks first, and only calls are answered. */
export class Version1 implements WampVersion {
  readonly concurrentTypes = [SUBSCRIBE];
  /** A call's id goes back to the client, so it is kept as written too. */
  readonly isPayload: IsPayload = (type, index) => (type === CALL ? index > 0 : type === PUBLISH && index === 2);
  readonly #connection: WampConnection;
  readonly #prefixes = new Prefixes();
  /** Set by the welcome, which every message waits for. */
  #topics!: Topics;
  #caller: Caller | undefined;

  constructor(connection: WampConnection) {
    this.#connection = connection;
  }

  begin(): void {
    const connection = this.#connection;
    void connection.join(1, (session) => {
      this.#topics = new Topics(connection, session);
      this.#caller = new Caller(connection, session);
      connection.send(WELCOME, connection.wampSession, 1, 'patchbus');
    });
  }

  handle(message: WampMessage): Promise<unknown> | undefined {
    const connection = this.#connection;
    const logFailure = (work: Promise<void>): Promise<void> =>
      work.catch((cause) => connection.logRefusal(message[0] === PUBLISH ? 'an event' : 'a subscription', cause));
    switch (message[0]) {
      case PREFIX:
        this.#prefixes.set(...fieldsOf<[string, string]>(message, string, string));
        return undefined;
      case CALL:
        return this.#call(fieldsOf(message, callId, string));
      case SUBSCRIBE:
        return connection.blockUntil(logFailure(this.#subscribe(this.#uriIn(message))));
      case UNSUBSCRIBE:
        return connection.blockUntil(logFailure(this.#topics.unsubscribe(this.#uriIn(message))));
      case PUBLISH:
        return logFailure(this.#publish(fieldsOf(message, ...PUBLISH_FIELDS)));
      default:
        throw new MalformedFrame('a WAMP 1 client may not send this type of message');
    }
  }

  end(): void {
    this.#caller?.end();
  }

  #uriIn(message: WampMessage): string {
    return this.#prefixes.expand(fieldsOf<[string]>(message, string)[0]);
  }

  async #subscribe(uri: string): Promise<void> {
    await this.#topics.subscribe(uri, channelOfUrl(uri), ({ data }) => this.#connection.send(EVENT, uri, data));
  }

  async #publish([name, event, exclusion = false, eligible]: Publish): Promise<void> {
    const exclude = exclusion === true ? [this.#connection.wampSession] : exclusion || [];
    const channel = channelOfUrl(this.#prefixes.expand(name));
    await this.#topics.publish(channel, asValue({ args: [event] }), { exclude, eligible });
  }

  async #call([id, name, ...args]: [string, string, ...unknown[]]): Promise<void> {
    const connection = this.#connection;
    const callbacks: CallCallbacks = {
      succeed: ({ data }) => connection.send(CALL_RESULT, id, data),
      fail: (error) => connection.send(CALL_ERROR, id, error.uri, error.message, ...this.#detailsOf(error)),
    };
    try {
      await this.#caller?.call(channelOfUrl(this.#prefixes.expand(name)), asArguments({ args }), callbacks);
    } catch (cause) {
      callbacks.fail(WampError.from(cause));
    }
  }

  /** An error of version 1 has a description and one more value, where version 2 has arguments of both kinds. */
  #detailsOf({ uri, message, payload: { args, kwargs } }: WampError): unknown[] {
    const hasMoreArgs = args.length > (args[0] === message ? 1 : 0);
    if (!kwargs) return hasMoreArgs ? [args] : [];
    if (hasMoreArgs) {
      const text = `The error ${quote(uri)} goes to a WAMP 1 client without its positional arguments.`;
      const details = { key: 'WAMP 1 error details', altered: 1 };
      this.#connection.reporter.warn(`${text} Have the callee give them as keyword arguments.`, details);
    }
    return [kwargs];
  }
}
