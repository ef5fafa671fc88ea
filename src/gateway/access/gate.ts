import type { IncomingMessage } from 'node:http';
import { settlesWithin } from '../../core/async/waiting.js';
import type { BusExtension } from '../../core/extension.js';
import type { Settings } from '../options.js';
import type { Grounds, Peer } from '../session/grounds.js';
import { Groups } from '../session/groups.js';
import { Positions } from '../session/positions.js';
import { Session } from '../session/session.js';
import { Hooks } from './hooks.js';
import { Origins } from './origins.js';

/** Why the gateway sends a client away. Either way it may come back. */
export type Dismissal = 'closing' | 'no broker';

/** A client's connection, in whatever protocol it speaks. */
export interface Visitor extends Peer {
  /** Resolves when the connection has ended. */
  readonly gone: Promise<void>;
  /** Sends what waits, as far as that is quick, and ends the connection. */
  dismiss(why: Dismissal): void;
}

/** One connection's place among the `maxConnections`, from before it is authenticated until its work is done. */
export class Visit {
  readonly visitor: Visitor;
  /** Resolves when the connection has ended and the broker has its consumers back. */
  readonly over: Promise<void>;
  session: Session | undefined;
  readonly #grounds: Grounds;
  #authenticating: Promise<unknown> | undefined;
  #left = false;

  constructor(grounds: Grounds, visitor: Visitor) {
    this.#grounds = grounds;
    this.visitor = visitor;
    this.over = visitor.gone.then(() => this.leave());
  }

  /** Resolves with the client's session, or with nothing if it is refused or has left meanwhile. */
  async authenticate(request: IncomingMessage): Promise<Session | undefined> {
    const pending = this.#grounds.hooks.authenticate(request);
    this.#authenticating = pending;
    const admitted = await pending;
    if (admitted && !this.#left) this.session = new Session(this.#grounds, admitted.user, this.visitor);
    return this.session;
  }

  /** Ends the session now, without waiting for the connection to end. */
  async leave(): Promise<void> {
    this.#left = true;
    await this.session?.end();
  }

  dismiss(why: Dismissal): void {
    this.session?.abandon();
    void this.leave();
    this.visitor.dismiss(why);
  }

  /** A client that hangs up must not free its place while hooks and sends are still running for it. */
  async finished(): Promise<void> {
    await this.over;
    await this.#authenticating;
    await this.session?.finished();
  }
}

/** Where every protocol's clients come in: counts them, checks their origin, and gives each its session. */
export class Gate {
  readonly settings: Settings;
  readonly extension: BusExtension;
  readonly origins: Origins;
  readonly visits = new Set<Visit>();
  readonly #grounds: Grounds;
  readonly #busIsUp: () => boolean;
  #closing = false;

  constructor(extension: BusExtension, settings: Settings, busIsUp: () => boolean) {
    this.settings = settings;
    this.extension = extension;
    this.origins = new Origins(settings.origins);
    this.#busIsUp = busIsUp;
    const hooks = new Hooks(settings, extension.reporter);
    this.#grounds = {
      extension,
      settings,
      hooks,
      groups: new Groups(settings.maxGroups),
      positions: new Positions(settings.maxFrameBytes),
    };
  }

  /** Why nobody can come in right now, if that is so. */
  get unavailable(): string | undefined {
    if (this.#closing) return 'The gateway is closing.';
    if (!this.#busIsUp()) return 'The gateway has lost its broker.';
    return this.visits.size >= this.settings.maxConnections ? 'The gateway has no room for another client.' : undefined;
  }

  /** Call it in the same turn as `unavailable`. */
  enter(visitor: Visitor): Visit {
    const visit = new Visit(this.#grounds, visitor);
    this.visits.add(visit);
    visit.finished().then(() => this.visits.delete(visit));
    return visit;
  }

  dismissAll(why: Dismissal): void {
    for (const visit of this.visits) visit.dismiss(why);
  }

  /** Lets each client finish what it holds, for up to `timeout`, and sends it away. A later call may hurry it. */
  async close(timeout: number): Promise<void> {
    this.#closing = true;
    const visits = [...this.visits];
    const drained = visits.map(async (visit) => {
      await visit.session?.drain();
      await visit.session?.finished();
      visit.dismiss('closing');
    });
    if (!(await settlesWithin(Promise.all(drained), timeout))) this.dismissAll('closing');
    await Promise.all(visits.map(({ over }) => over));
  }
}
