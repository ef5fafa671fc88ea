import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { CloseCode, type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { MessagingError } from '../../../core/errors/messaging-error.js';
import { reasonOf } from '../../../core/errors/text.js';
import type { Admission, ClientTransport, ConnectionSlot, DisconnectReason } from '../../access/admission.js';
import { useQueryToken } from '../../access/query.js';
import { ClientError } from '../../client-error.js';
import type { WampOptions, WampSession } from '../../options.js';
import type { Session } from '../../session/session.js';
import { ClientSocket } from '../../transport/client-socket.js';
import { WampError } from './errors.js';
import { randomWampId } from './ids.js';
import { readMessage, type WampMessage } from './messages.js';

/** Why the gateway ends a session. */
export type Parting = 'closing' | 'violation';

/** One version of WAMP. */
export interface WampVersion {
  /** Called once, before any message. */
  begin(): void;
  /** Whether it starts a subscription or a registration. A run of those goes to the broker side by side. */
  isSubscribeOrRegister(message: WampMessage): boolean;
  /** Resolves when the gateway has done its part. Throws `MalformedFrame` for a violation of the protocol. */
  handle(message: WampMessage): Promise<unknown> | undefined;
  /** The last chance to tell the client something. */
  part?(reason: Parting, text: string): void;
  /** The connection is closing, and the session is about to end. */
  end(): void;
}

export type DialectClass = new (connection: WampConnection) => WampVersion;

const MAX_SIDE_BY_SIDE = 100;

/** One WAMP connection: what both versions share of its admission, the order of its messages, and its end. */
export class WampConnection implements ClientTransport {
  readonly maxBodyBytes = Number.POSITIVE_INFINITY;
  readonly wampSession = String(randomWampId());
  readonly admission: Admission;
  readonly options: WampOptions;
  readonly socket: ClientSocket;
  readonly #slot: ConnectionSlot;
  readonly #dialect: WampVersion;
  readonly #helloTimer: NodeJS.Timeout;
  /** Let go of once it is authenticated, and the client's secret with it. */
  #request: IncomingMessage | undefined;
  #joined: WampSession | undefined;
  #latest: Promise<unknown> = Promise.resolve();
  #unfinished: Promise<unknown>[] = [];
  #opening = false;
  #deaf = false;

  constructor(admission: Admission, request: IncomingMessage, ws: WebSocket, socket: Socket, Version: DialectClass) {
    const { settings, extension } = admission;
    this.admission = admission;
    this.options = typeof settings.wamp === 'object' ? settings.wamp : {};
    this.#request = request;
    this.#helloTimer = setTimeout(() => this.refuse(CloseCode.tooSlow, 'no hello came'), settings.accessTimeout);
    this.socket = new ClientSocket(ws, socket, settings, extension.reporter, {
      frame: (data) => this.#enqueue(data),
      beat: () => {},
      closing: () => this.#closing(),
    });
    this.#slot = admission.admit(this);
    this.#dialect = new Version(this);
    this.#dialect.begin();
  }

  get closed(): Promise<void> {
    return this.socket.closed;
  }

  /** Throws a `ClientError` for data that has no JSON form, such as what is nested too deeply. */
  send(...message: WampMessage): void {
    let text: string;
    try {
      text = JSON.stringify(message);
    } catch (cause) {
      throw new ClientError('ENCODE', `The data has no JSON form: ${reasonOf(cause)}.`);
    }
    this.socket.send(text);
  }

  /** Resolves with nothing if the client is refused. */
  async authenticate(ticket?: string): Promise<Session | undefined> {
    const request = this.#request as IncomingMessage;
    this.#request = undefined;
    clearTimeout(this.#helloTimer);
    if (ticket === undefined) useQueryToken(request);
    else request.headers.authorization = `Bearer ${ticket}`;
    const session = await this.#slot.authenticate(request);
    if (session) this.socket.trust();
    return session;
  }

  /** Tells the application of the session. */
  join({ user }: Session, version: 1 | 2): void {
    this.#joined = Object.freeze({ id: this.wampSession, user, version });
    void this.#announce('onJoin', this.#joined);
  }

  /**
   * Keeps later messages waiting until `work` has settled. Version 1 confirms no subscription, so only this lets a
   * client count on hearing what its next message causes.
   */
  blockUntil<T>(work: Promise<T>): Promise<T> {
    this.#unfinished.push(work.catch(() => {}));
    return work;
  }

  /** Logs a refusal that the protocol has no message for. Anything else is thrown again. */
  logRejection(cause: unknown): void {
    const text = `The gateway refused a message of the WAMP client at ${this.socket.address}`;
    this.admission.extension.reporter.log('info', `${text}: ${reasonOf(WampError.from(cause))}.`);
  }

  notify({ message }: ClientError): void {
    this.admission.extension.reporter.log(
      'warn',
      `The WAMP client at ${this.socket.address} missed a message. ${message}`,
    );
  }

  /** WAMP cannot say that one subscription or registration has gone, so the client has to start afresh. */
  lost(): void {
    this.socket.close(CloseCode.tryLater, 'a subscription or registration was lost');
  }

  /** Ends the connection, and drops the messages that still wait their turn. */
  refuse(code: number, reason: string): void {
    this.#deaf = true;
    this.socket.refuse(code, reason);
  }

  /** Likewise, at the client's own wish. */
  close(): void {
    this.#deaf = true;
    this.socket.close(CloseCode.normal, 'goodbye');
  }

  cutOff(reason: string): void {
    this.socket.cutOff(reason);
  }

  disconnect(reason: DisconnectReason): void {
    // Clients may take a goodbye as final, so an outage is a mere close.
    if (reason === 'closing') this.#dialect.part?.(reason, 'The gateway is closing.');
    this.socket.disconnect(reason);
  }

  #enqueue(data: FrameData): void {
    // In a box, so that the next message waits for this one to start and not to finish.
    const started = this.#latest.then(() => this.#start(data));
    const finished = started.then((box) => box?.work).catch((cause) => this.#fail(cause));
    this.#latest = started.catch(() => {
      this.#deaf = true;
    });
    this.socket.trackCalls(data.length, finished);
  }

  async #start(data: FrameData): Promise<{ work: unknown } | undefined> {
    if (this.#deaf) return undefined;
    const message = readMessage(data);
    const isSubscribeOrRegister = this.#dialect.isSubscribeOrRegister(message);
    if (
      this.#unfinished.length > 0 &&
      !(isSubscribeOrRegister && this.#opening && this.#unfinished.length < MAX_SIDE_BY_SIDE)
    ) {
      await Promise.all(this.#unfinished.splice(0));
    }
    this.#opening = isSubscribeOrRegister;
    return this.#deaf ? undefined : { work: this.#dialect.handle(message) };
  }

  #fail(cause: unknown): void {
    if (cause instanceof MalformedFrame) {
      this.#dialect.part?.('violation', cause.message);
      this.refuse(CloseCode.malformed, cause.message);
    } else {
      this.socket.fail(cause);
    }
  }

  #closing(): void {
    clearTimeout(this.#helloTimer);
    this.#dialect.end();
    void this.#slot.leave();
    if (this.#joined) void this.#announce('onLeave', this.#joined);
  }

  async #announce(hook: 'onJoin' | 'onLeave', session: WampSession): Promise<void> {
    try {
      await this.options[hook]?.(session);
    } catch (cause) {
      const text = `"${hook}" failed for a WAMP session: ${reasonOf(cause)}.`;
      this.admission.extension.reporter.report(new MessagingError('REJECTED', text, { cause }));
    }
  }
}
