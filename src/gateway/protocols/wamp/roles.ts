import { MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { type Rule, rule } from '../../../core/options/check-options.js';
import { Refusal } from '../../refusal.js';
import type { Session } from '../../session/session.js';
import { Callee } from './callee.js';
import { Caller, type Outcome } from './caller.js';
import { Fault } from './faults.js';
import { isWampId, randomWampId } from './ids.js';
import type { Line } from './line.js';
import { fieldsOf, optional, string, type WampMessage } from './messages.js';
import { asArguments, asValue, type Content, payloadOf, trailing } from './payloads.js';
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

const PUBLICATION_HEADER = 'wamp-publication';

type Dict = Record<string, unknown>;
type Named = [request: number, options: Dict, uri: string, args?: unknown[], kwargs?: Dict];

const id: Rule = { expected: 'an id', accepts: isWampId };
const ids: Rule = { expected: 'an array of ids', accepts: (value) => Array.isArray(value) && value.every(isWampId) };
const absent: Rule = { expected: 'left out: the gateway lacks it', accepts: () => false };
const PAYLOAD = [optional(rule.array), optional(rule.object)];
const NAMED = [id, rule.object, string, ...PAYLOAD];

/** WAMP has unknown options ignored. Ignoring the ones refused here would send a message to the wrong peers. */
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
export class Roles {
  readonly #line: Line;
  readonly #topics: Topics;
  readonly #caller: Caller;
  readonly #callee: Callee;

  constructor(line: Line, session: Session) {
    this.#line = line;
    this.#topics = new Topics(line, session);
    this.#caller = new Caller(line, session);
    this.#callee = new Callee(line, session, (invocation, registration, payload) =>
      line.tell(INVOCATION, invocation, registration, {}, ...trailing(payload)),
    );
  }

  static opens([type]: WampMessage): boolean {
    return type === SUBSCRIBE || type === REGISTER;
  }

  /** Throws `MalformedFrame` at once, and answers any other failure with an error message. */
  obey(message: WampMessage): Promise<void> {
    const [type, request] = message;
    return this.#start(message).catch((cause) => this.#refuse(type, request as number, Fault.from(cause)));
  }

  end(): void {
    this.#caller.end();
    this.#callee.end();
  }

  #start(message: WampMessage): Promise<void> {
    const line = this.#line;
    switch (message[0]) {
      case PUBLISH: {
        const fields = fieldsOf<Named>(message, ...NAMED);
        const published = this.#publish(fields);
        return fields[1].acknowledge === true ? published : published.catch((cause) => line.unheard(cause));
      }
      case SUBSCRIBE:
        return line.first(this.#subscribe(fieldsOf(message, ...NAMED)));
      case UNSUBSCRIBE:
        return line.first(this.#unsubscribe(fieldsOf(message, id, id)));
      case CALL:
        return this.#call(fieldsOf(message, ...NAMED));
      case REGISTER:
        return line.first(this.#register(fieldsOf(message, ...NAMED)));
      case UNREGISTER: {
        const [request, registration] = fieldsOf<[number, number]>(message, id, id);
        return line.first(this.#callee.unregister(registration).then(() => line.tell(UNREGISTERED, request)));
      }
      case YIELD: {
        const [request, , args = [], kwargs] = fieldsOf<[number, Dict, unknown[]?, Dict?]>(
          message,
          id,
          rule.object,
          ...PAYLOAD,
        );
        return this.#callee.answer(request, asValue({ args, kwargs }));
      }
      case ERROR: {
        const [, request, , uri, args = [], kwargs] = fieldsOf<[number, ...Named]>(
          message,
          rule.oneOf(INVOCATION),
          ...NAMED,
        );
        return this.#callee.answer(
          request,
          new Fault(uri, typeof args[0] === 'string' ? args[0] : uri, { args, kwargs }),
        );
      }
      default:
        throw new MalformedFrame('a WAMP 2 client may not send this type of message now');
    }
  }

  async #publish([request, options, uri, args = [], kwargs]: Named): Promise<void> {
    checkKnown(options, PUBLISH_OPTIONS);
    const { exclude = [], eligible } = options as { exclude?: number[]; eligible?: number[] };
    const audience = {
      exclude: options.exclude_me === false ? exclude : [...exclude, this.#line.wampSession],
      eligible,
    };
    const publication = randomWampId();
    const { data, headers } = asValue({ args, kwargs });
    const content = { data, headers: { ...headers, [PUBLICATION_HEADER]: String(publication) } };
    await this.#topics.publish(channelOfDotted(uri), content, audience);
    if (options.acknowledge === true) this.#line.tell(PUBLISHED, request, publication);
  }

  async #subscribe([request, options, uri]: Named): Promise<void> {
    checkKnown(options, MATCH_OPTIONS);
    const show = (content: Content, subscription: number): void => {
      const given = Number(content.headers[PUBLICATION_HEADER]);
      const publication = isWampId(given) && given > 0 ? given : randomWampId();
      this.#line.tell(EVENT, subscription, publication, {}, ...trailing(payloadOf(content)));
    };
    await this.#topics.subscribe(uri, channelOfDotted(uri), show, (one) => this.#line.tell(SUBSCRIBED, request, one));
  }

  async #unsubscribe([request, subscription]: [number, number]): Promise<void> {
    const uri = this.#topics.uriOf(subscription);
    if (uri === undefined) throw new Fault('wamp.error.no_such_subscription', 'This session has no such subscription.');
    await this.#topics.unsubscribe(uri);
    this.#line.tell(UNSUBSCRIBED, request);
  }

  async #call([request, options, uri, args = [], kwargs]: Named): Promise<void> {
    checkKnown(options, CALL_OPTIONS);
    const outcome: Outcome = {
      succeed: (content) => this.#line.tell(RESULT, request, {}, ...trailing(payloadOf(content))),
      fail: (fault) => this.#refuse(CALL, request, fault),
    };
    const timeout = (options.timeout as number | undefined) || undefined;
    await this.#caller.call(channelOfDotted(uri), asArguments({ args, kwargs }), outcome, timeout);
  }

  async #register([request, options, uri]: Named): Promise<void> {
    checkKnown(options, MATCH_OPTIONS);
    await this.#callee.register(channelOfDotted(uri), (one) => this.#line.tell(REGISTERED, request, one));
  }

  #refuse(type: number, request: number, { uri, payload }: Fault): void {
    this.#line.tell(ERROR, type, request, {}, uri, ...trailing(payload));
  }
}

function checkKnown(options: Dict, rules: Readonly<Record<string, Rule>>): void {
  for (const [name, { accepts, expected }] of Object.entries(rules)) {
    if (options[name] === undefined || accepts(options[name])) continue;
    throw new Refusal('INVALID_OPTION', `The option "${name}" must be ${expected}.`);
  }
}
