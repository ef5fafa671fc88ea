import type { IncomingMessage } from 'node:http';
import { settlesWithin } from '../../core/async/waiting.js';
import type { BusExtension } from '../../core/extension.js';
import type { Settings } from '../options.js';
import type { Peer } from '../session/client.js';
import type { GatewayContext } from '../session/context.js';
import { Groups } from '../session/groups.js';
import { ResumeTokens } from '../session/resume-tokens.js';
import { Session } from '../session/session.js';
import { Hooks } from './hooks.js';
import { Origins } from './origins.js';

/** Why the gateway disconnects all its clients, and what it tells them. In both cases they may reconnect. */
export const DISCONNECT_TEXT = { closing: 'The gateway is closing.', noBroker: 'The gateway has lost its broker.' };
export type DisconnectReason = keyof typeof DISCONNECT_TEXT;

/** A client's WebSocket or event stream. */
export interface ClientTransport {
  /** Resolves when the connection has ended. */
  readonly closed: Promise<void>;
  /** Ends the connection in an orderly way: the client gets a short time to read what is buffered. */
  disconnect(reason: DisconnectReason): void;
  /** Ends the connection and its session at once, because the client has exceeded a limit. It never throws. */
  cutOff(reason: string): void;
}

/** One of the `maxConnections`. A connection holds it from before it is authenticated until its work is done. */
export class ConnectionSlot {
  /** Resolves when the connection has ended and its consumers on the broker are closed. */
  readonly ended: Promise<void>;
  session: Session | undefined;
  readonly #context: GatewayContext;
  readonly #transport: ClientTransport;
  #authenticating: Promise<unknown> | undefined;
  #ending = false;

  constructor(context: GatewayContext, transport: ClientTransport) {
    this.#context = context;
    this.#transport = transport;
    this.ended = transport.closed.then(() => this.endSession());
  }

  /** Resolves with the client's session, or with `undefined` if it is refused or has disconnected meanwhile. */
  async authenticate(request: IncomingMessage, peer: Peer): Promise<Session | undefined> {
    const pending = this.#context.hooks.authenticate(request);
    this.#authenticating = pending;
    const accepted = await pending;
    const cutOff = (reason: string): void => this.#transport.cutOff(reason);
    if (accepted && !this.#ending) this.session = new Session(this.#context, accepted.user, peer, cutOff);
    return this.session;
  }

  /** Ends the session now, without waiting for the connection to end. */
  async endSession(): Promise<void> {
    this.#ending = true;
    await this.session?.end();
  }

  disconnect(reason: DisconnectReason): void {
    this.session?.abortSends();
    void this.endSession();
    this.#transport.disconnect(reason);
  }

  /** Resolves when the slot may be reused. Disconnecting must not free it while hooks or sends still run for it. */
  async finished(): Promise<void> {
    await this.ended;
    await this.#authenticating;
    await this.session?.finished();
  }
}

/** Admits the clients of every protocol: counts them, checks their origin, and gives each its session. */
export class Admission implements GatewayContext {
  readonly extension: BusExtension;
  readonly settings: Settings;
  readonly hooks: Hooks;
  readonly groups: Groups;
  readonly resumeTokens: ResumeTokens;
  readonly origins: Origins;
  readonly slots = new Set<ConnectionSlot>();
  readonly #isBusConnected: () => boolean;
  #closing = false;

  constructor(extension: BusExtension, settings: Settings, isBusConnected: () => boolean) {
    this.extension = extension;
    this.settings = settings;
    this.hooks = new Hooks(settings, extension.reporter);
    this.groups = new Groups(settings.maxGroups);
    this.resumeTokens = new ResumeTokens(settings.maxFrameBytes);
    this.origins = new Origins(settings.origins);
    this.#isBusConnected = isBusConnected;
  }

  /** Why no client can be admitted right now, or `undefined` if one can. */
  get unavailable(): string | undefined {
    if (this.#closing) return DISCONNECT_TEXT.closing;
    if (!this.#isBusConnected()) return DISCONNECT_TEXT.noBroker;
    return this.slots.size >= this.settings.maxConnections ? 'The gateway has no room for another client.' : undefined;
  }

  /** This checks no limit, so call it in the same tick as `unavailable`. */
  admit(transport: ClientTransport): ConnectionSlot {
    const slot = new ConnectionSlot(this, transport);
    this.slots.add(slot);
    slot.finished().then(() => this.slots.delete(slot));
    return slot;
  }

  /** Not a warning, since an unauthenticated client can cause any number of these. */
  logRefusal(address: string | undefined, text: string): void {
    this.extension.reporter.log('info', `The gateway refused ${address}: ${text}`);
  }

  logCutOff(address: string, reason: string): void {
    this.extension.reporter.log('warn', `The gateway cut off the client at ${address}: ${reason}.`);
  }

  disconnectAll(reason: DisconnectReason): void {
    for (const slot of this.slots) slot.disconnect(reason);
  }

  /** Drains each session for up to `timeout`, and disconnects it. A later call may give a shorter timeout. */
  async close(timeout: number): Promise<void> {
    this.#closing = true;
    const slots = [...this.slots];
    const drained = slots.map(async (slot) => {
      await slot.session?.drain();
      await slot.session?.finished();
      slot.disconnect('closing');
    });
    if (!(await settlesWithin(Promise.all(drained), timeout))) this.disconnectAll('closing');
    await Promise.all(slots.map(({ ended }) => ended));
  }
}
