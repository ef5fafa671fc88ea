import { CloseCode, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { rule } from '../../../core/options/check-options.js';
import type { Session } from '../../session/session.js';
import type { WampConnection, WampVersion } from './connection.js';
import { fieldsOf, string, type WampMessage } from './messages.js';
import { CONCURRENT_TYPES, isPayload, Router } from './router.js';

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

/** Opens and closes a session of WAMP version 2. The `Router` handles all other messages. */
export class Version2 implements WampVersion {
  readonly concurrentTypes = CONCURRENT_TYPES;
  readonly isPayload = isPayload;
  readonly #connection: WampConnection;
  #realm: string | undefined;
  #router: Router | undefined;

  constructor(connection: WampConnection) {
    this.#connection = connection;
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
    if (type === AUTHENTICATE && this.#realm !== undefined) return this.#join(fieldsOf<[string]>(message, string)[0]);
    throw new MalformedFrame('say hello once, and wait for the welcome');
  }

  sendAbort(uri: string, message: string): void {
    this.#connection.send(ABORT, { message }, uri);
  }

  sendShutdown(message: string): void {
    this.#connection.send(this.#router ? GOODBYE : ABORT, { message }, 'wamp.close.system_shutdown');
  }

  end(): void {
    this.#router?.end();
  }

  #hello([realm, { authmethods }]: [string, Record<string, unknown>]): Promise<void> | undefined {
    const connection = this.#connection;
    this.#realm = realm;
    if (realm !== (connection.options.realm ?? realm)) {
      connection.refuse(CloseCode.unauthenticated, 'wamp.error.no_such_realm', 'there is no such realm');
    } else if (Array.isArray(authmethods) && authmethods.includes('ticket')) connection.send(CHALLENGE, 'ticket', {});
    else return this.#join();
    return undefined;
  }

  #join(ticket?: string): Promise<void> {
    const connection = this.#connection;
    const welcome = (session: Session): void => {
      this.#router = new Router(connection, session);
      connection.send(WELCOME, Number(connection.wampSession), { realm: this.#realm, agent: 'patchbus', roles: ROLES });
    };
    return connection.join(2, welcome, ticket);
  }
}
