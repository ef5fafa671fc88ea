import { CloseCode, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { rule } from '../../../core/options/check-options.js';
import type { Dialect, Line, Parting } from './line.js';
import { fieldsOf, string, type WampMessage } from './messages.js';
import { Roles } from './roles.js';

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

/** WAMP version 2, from hello to goodbye. What lies between is for its `Roles`. */
export class Version2 implements Dialect {
  readonly #line: Line;
  #realm: string | undefined;
  #roles: Roles | undefined;

  constructor(line: Line) {
    this.#line = line;
  }

  begin(): void {}

  opens(message: WampMessage): boolean {
    return Roles.opens(message);
  }

  obey(message: WampMessage): Promise<unknown> | undefined {
    const line = this.#line;
    const [type] = message;
    if (type === ABORT || (type === GOODBYE && this.#roles)) {
      if (type === GOODBYE) line.tell(GOODBYE, {}, 'wamp.close.goodbye_and_out');
      line.hangUp();
      return undefined;
    }
    if (this.#roles) return this.#roles.obey(message);
    if (type === HELLO && this.#realm === undefined) return this.#hello(fieldsOf(message, rule.text, rule.object));
    if (type === AUTHENTICATE && this.#realm !== undefined) {
      return line.first(this.#welcome(fieldsOf<[string]>(message, string)[0]));
    }
    throw new MalformedFrame('say hello once, and wait for the welcome');
  }

  part(why: Parting, message: string): void {
    if (why === 'violation') this.#line.tell(ABORT, { message }, 'wamp.error.protocol_violation');
    else this.#line.tell(this.#roles ? GOODBYE : ABORT, { message }, 'wamp.close.system_shutdown');
  }

  end(): void {
    this.#roles?.end();
  }

  #hello([realm, { authmethods }]: [string, Record<string, unknown>]): Promise<void> | undefined {
    const line = this.#line;
    this.#realm = realm;
    if (realm !== (line.options.realm ?? realm)) this.#abort('wamp.error.no_such_realm', 'there is no such realm');
    else if (Array.isArray(authmethods) && authmethods.includes('ticket')) line.tell(CHALLENGE, 'ticket', {});
    else return line.first(this.#welcome());
    return undefined;
  }

  async #welcome(ticket?: string): Promise<void> {
    const line = this.#line;
    const session = await line.authenticate(ticket);
    if (!session) return this.#abort('wamp.error.not_authorized', 'not authenticated');
    this.#roles = new Roles(line, session);
    line.tell(WELCOME, Number(line.wampSession), { realm: this.#realm, agent: 'patchbus', roles: ROLES });
    line.join(session, 2);
  }

  #abort(uri: string, message: string): void {
    this.#line.tell(ABORT, { message }, uri);
    this.#line.refuse(CloseCode.unauthenticated, message);
  }
}
