import type { IncomingMessage } from 'node:http';
import { settlesWithin } from '../../core/async/waiting.js';
import type { BusExtension } from '../../core/extension.js';
import type { Settings } from '../options.js';
import type { GatewayContext, Peer } from '../session/client.js';
import { Groups } from '../session/groups.js';
import { ResumeTokens } from '../session/resume-tokens.js';
import { Session } from '../session/session.js';
import { Hooks } from './hooks.js';
import { Origins } from './origins.js';

/** Why the gateway sends a client away. Either way it may come back. */
export type DisconnectReason = 'closing' | 'no broker';

/** A client's connection, in whatever protocol it speaks. */
export interface ClientTransport extends Peer {
  /** Resolves when the connection has ended. */
  readonly closed: Promise<void>;
  /** Sends what waits, as far as that is quick, and ends the connection. */
  disconnect(reason: DisconnectReason): void;
}

/** One connection's place among the `maxConnections`, from before it is authenticated until its work is done. */
export class ConnectionSlot {
  readonly transport: ClientTransport;
  /** Resolves when the connection has ended and the broker has its consumers back. */
  readonly over: Promise<void>;
  session: Session | undefined;
  readonly #context: GatewayContext;
  #authenticating: Promise<unknown> | undefined;
  #left = false;

  constructor(context: GatewayContext, transport: ClientTransport) {
    this.#context = context;
    this.transport = transport;
    this.over = transport.closed.then(() => this.leave());
  }

  /** Resolves with the client's session, or with nothing if it is refused or has left meanwhile. */
  async authenticate(request: IncomingMessage): Promise<Session | undefined> {
    const pending = this.#context.hooks.authenticate(request);
    this.#authenticating = pending;
    const admitted = await pending;
    if (admitted && !this.#left) this.session = new Session(this.#context, admitted.user, this.transport);
    return this.session;
  }

  /** Ends the session now, without waiting for the connection to end. */
  async leave(): Promise<void> {
    this.#left = true;
    await this.session?.end();
  }

  disconnect(reason: DisconnectReason): void {
    this.session?.abandon();
    void this.leave();
    this.transport.disconnect(reason);
  }

  /** A client that hangs up must not free its place while hooks and sends are still running for it. */
  async finished(): Promise<void> {
    await this.over;
    await this.#authenticating;
    await this.session?.finished();
  }
}

/** Where every protocol's clients come in: counts them, checks their origin, and gives each its session. */
export class Admission {
  readonly settings: Settings;
  readonly extension: BusExtension;
  readonly origins: Origins;
  readonly slots = new Set<ConnectionSlot>();
  readonly #context: GatewayContext;
  readonly #busIsUp: () => boolean;
  #closing = false;

  constructor(extension: BusExtension, settings: Settings, busIsUp: () => boolean) {
    this.settings = settings;
    this.extension = extension;
    this.origins = new Origins(settings.origins);
    this.#busIsUp = busIsUp;
    const hooks = new Hooks(settings, extension.reporter);
    this.#context = {
      extension,
      settings,
      hooks,
      groups: new Groups(settings.maxGroups),
      resumeTokens: new ResumeTokens(settings.maxFrameBytes),
    };
  }

  /** Why nobody can come in right now, if that is so. */
  get unavailable(): string | undefined {
    if (this.#closing) return 'The gateway is closing.';
    if (!this.#busIsUp()) return 'The gateway has lost its broker.';
    return this.slots.size >= this.settings.maxConnections ? 'The gateway has no room for another client.' : undefined;
  }

  /** Call it in the same turn as `unavailable`. */
  admit(transport: ClientTransport): ConnectionSlot {
    const slot = new ConnectionSlot(this.#context, transport);
    this.slots.add(slot);
    slot.finished().then(() => this.slots.delete(slot));
    return slot;
  }

  disconnectAll(reason: DisconnectReason): void {
    for (const slot of this.slots) slot.disconnect(reason);
  }

  /** Lets each client finish what it holds, for up to `timeout`, and sends it away. A later call may hurry it. */
  async close(timeout: number): Promise<void> {
    this.#closing = true;
    const slots = [...this.slots];
    const drained = slots.map(async (slot) => {
      await slot.session?.drain();
      await slot.session?.finished();
      slot.disconnect('closing');
    });
    if (!(await settlesWithin(Promise.all(drained), timeout))) this.disconnectAll('closing');
    await Promise.all(slots.map(({ over }) => over));
  }
}
