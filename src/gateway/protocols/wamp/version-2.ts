import { CloseCode, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { rule } from '../../../core/options/check-options.js';
import type { Parting, WampConnection, WampVersion } from './connection.js';
import { fieldsOf, string, type WampMessage } from './messages.js';
import { Router } from './router.js';

const HELLO = 1;
const WELCOME = 2;
const ABORT = 3;
const CHALLENGE = 4;
const AUTHENTICATE = 5;
const GOODBYE = 6;

const ROLES = {
  broker: { features: { publisher_exclusion: true, subscriber_blackwhite_listing: true } },
  dealer: { features: { call_timeout: true } },
};

/** WAMP version 2, from hello to goodbye. What lies between is for its `Router`. */
export class Version2 implements WampVersion {
  readonly #connection: WampConnection;
  #realm: string | undefined;
  #router: Router | undefined;

  constructor(connection: WampConnection) {
    this.#connection = connection;
  }

  begin(): void {}

  isSubscribeOrRegister(message: WampMessage): boolean {
    return Router.isSubscribeOrRegister(message);
  }

  handle(message: WampMessage): Promise<unknown> | undefined {
    const connection = this.#connection;
    const [type] = message;
    if (type === ABORT || (type === GOODBYE && this.#router)) {
      if (type === GOODBYE) connection.send(GOODBYE, {}, 'wamp.close.goodbye_and_out');
      connection.close();
      return undefined;
    }
    if (this.#router) return this.#router.handle(message);
    if (type === HELLO && this.#realm === undefined) return this.#hello(fieldsOf(message, rule.text, rule.object));
    if (type === AUTHENTICATE && this.#realm !== undefined) {
      return connection.blockUntil(this.#welcome(fieldsOf<[string]>(message, string)[0]));
    }
    throw new MalformedFrame('say hello once, and wait for the welcome');
  }

  part(reason: Parting, message: string): void {
    if (reason === 'violation') this.#connection.send(ABORT, { message }, 'wamp.error.protocol_violation');
    else this.#connection.send(this.#router ? GOODBYE : ABORT, { message }, 'wamp.close.system_shutdown');
  }

  end(): void {
    this.#router?.end();
  }

  #hello([realm, { authmethods }]: [string, Record<string, unknown>]): Promise<void> | undefined {
    const connection = this.#connection;
    this.#realm = realm;
    if (realm !== (connection.options.realm ?? realm))
      this.#abort('wamp.error.no_such_realm', 'there is no such realm');
    else if (Array.isArray(authmethods) && authmethods.includes('ticket')) connection.send(CHALLENGE, 'ticket', {});
    else return connection.blockUntil(this.#welcome());
    return undefined;
  }

  async #welcome(ticket?: string): Promise<void> {
    const connection = this.#connection;
    const session = await connection.authenticate(ticket);
    if (!session) return this.#abort('wamp.error.not_authorized', 'not authenticated');
    this.#router = new Router(connection, session);
    connection.send(WELCOME, Number(connection.wampSession), { realm: this.#realm, agent: 'patchbus', roles: ROLES });
    connection.join(session, 2);
  }

  #abort(uri: string, message: string): void {
    this.#connection.send(ABORT, { message }, uri);
    this.#connection.refuse(CloseCode.unauthenticated, message);
  }
}
