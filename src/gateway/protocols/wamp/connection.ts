import { CloseCode, type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import type { Codecs } from '../../../core/codecs/codecs.js';
import { stringifyNumbers } from '../../../core/codecs/json-number.js';
import { wrapError } from '../../../core/errors/messaging-error.js';
import type { Reporter } from '../../../core/errors/reporter.js';
import { reasonOf } from '../../../core/errors/text.js';
import { type Admission, DISCONNECT_TEXT, type DisconnectReason } from '../../access/admission.js';
import { useQueryToken } from '../../access/query.js';
import { ClientError } from '../../client-error.js';
import type { WampOptions, WampSession } from '../../options.js';
import type { Peer } from '../../session/client.js';
import type { Session } from '../../session/session.js';
import { ClientSocket, type SocketProtocol, type Upgrade } from '../../transport/client-socket.js';
import { WampError } from './errors.js';
import { type IsPayload, randomWampId, readMessage, type WampMessage } from './messages.js';

/** What differs between the versions of WAMP. */
export interface WampVersion {
  /** The message types that subscribe or register. Consecutive ones go to the broker concurrently. */
  readonly concurrentTypes: readonly number[];
  readonly isPayload: IsPayload;
  /** Called once, before any message. */
  begin?(): void;
  /** Resolves when the gateway has done its part. Throws `MalformedFrame` for a violation of the protocol. */
  handle(message: WampMessage): Promise<unknown> | undefined;
  /** Tells the client why it is being refused. */
  sendAbort?(uri: string, text: string): void;
  /** Tells the client that the gateway is closing. */
  sendShutdown?(text: string): void;
  /** The connection is closing, and the session is about to end. */
  end(): void;
}

const MAX_CONCURRENT = 100;

/** What both versions of WAMP share: authentication, the order in which messages are handled, and closing. */
export class WampConnection implements SocketProtocol, Peer {
  readonly wampSession = String(randomWampId());
  readonly codecs: Codecs;
  readonly options: WampOptions;
  readonly socket: ClientSocket;
  readonly reporter: Reporter;
  readonly #version: WampVersion;
  #joined: WampSession | undefined;
  #lastStarted: Promise<unknown> = Promise.resolve();
  #blocking: Promise<unknown>[] = [];
  #lastWasConcurrent = false;
  #discarding = false;

  constructor(admission: Admission, upgrade: Upgrade, Version: new (connection: WampConnection) => WampVersion) {
    const { settings, extension } = admission;
    this.codecs = extension.codecs;
    this.options = typeof settings.wamp === 'object' ? settings.wamp : {};
    this.reporter = extension.reporter;
    useQueryToken(upgrade.request);
    this.socket = new ClientSocket(admission, upgrade, this);
    this.#version = new Version(this);
    this.#version.begin?.();
  }

  /** Throws a `ClientError` for data that has no JSON form, such as what is nested too deeply. */
  send(...message: WampMessage): void {
    let text: string;
    try {
      text = stringifyNumbers(message);
    } catch (cause) {
      throw new ClientError('ENCODE', `The data has no JSON form: ${reasonOf(cause)}.`);
    }
    this.socket.send(text);
  }

  onCutOff(unsent: number): void {
    this.reporter.counts.dropped += unsent;
  }

  /** Authenticates the client, and either refuses it or calls `welcome` and `onJoin`. Later messages wait for this. */
  join(version: 1 | 2, welcome: (session: Session) => void, ticket?: string): Promise<void> {
    const authorization = ticket === undefined ? undefined : `Bearer ${ticket}`;
    const joining = this.socket.authenticate(this, authorization).then((session) => {
      if (!session) return this.refuse(CloseCode.unauthenticated, 'wamp.error.not_authorized', 'not authenticated');
      welcome(session);
      this.#joined = Object.freeze({ id: this.wampSession, user: session.user, version });
      void this.#callHook('onJoin', this.#joined);
    });
    return this.blockUntil(joining);
  }

  /**
   * Keeps later messages waiting until `work` has settled. Version 1 does not confirm a subscription, so this is a
   * client's only guarantee that it receives the events that its next message causes.
   */
  blockUntil<T>(work: Promise<T>): Promise<T> {
    this.#blocking.push(work.catch(() => {}));
    return work;
  }

  /** Logs an error for which WAMP has no message to the client. Rethrows a failure of the gateway's own. */
  logRefusal(what: 'an event' | 'an answer' | 'a subscription', cause: unknown): void {
    const error = WampError.from(cause);
    const text = `The gateway refused ${what} of the WAMP client at ${this.socket.address}, and cannot tell it so`;
    const dropped = what === 'a subscription' ? 0 : 1;
    this.reporter.warn(`${text}: ${reasonOf(error)}.`, { key: `WAMP refused ${what} ${error.uri}`, dropped });
  }

  /**
   * Logs a message that was meant for this client and does not reach it.
   *
   * @param dropped Left out by the session, which counts what it withholds.
   */
  notify({ code, message }: ClientError, dropped = 0): void {
    const text = `The WAMP client at ${this.socket.address} missed a message. ${message}`;
    this.reporter.warn(text, { key: `WAMP missed ${code}`, dropped });
  }

  /** WAMP cannot say that one subscription or registration has been lost, so the client has to reconnect. */
  onConsumerLost(): void {
    this.socket.close(CloseCode.tryLater, 'a subscription or registration was lost');
  }

  /** Ends the connection, and drops the messages that have not been started. */
  refuse(code: number, uri: string, reason: string): void {
    this.#version.sendAbort?.(uri, reason);
    this.#discarding = true;
    this.socket.refuse(code, reason);
  }

  /** As `refuse`, but at the client's request. */
  close(): void {
    this.#discarding = true;
    this.socket.close(CloseCode.normal, 'goodbye');
  }

  onFrame(data: FrameData): void {
    const started = this.#lastStarted.then(() => this.#start(data));
    const finished = started.then((result) => result?.work).catch((cause) => this.#fail(cause));
    this.#lastStarted = started.catch(() => {
      this.#discarding = true;
    });
    this.socket.trackCalls(data.length, finished);
  }

  beforeDisconnect(reason: DisconnectReason): void {
    // A client may not reconnect after a GOODBYE, so during a broker's outage the socket is only closed.
    if (reason === 'closing') this.#version.sendShutdown?.(DISCONNECT_TEXT.closing);
  }

  beforeSessionEnd(): void {
    this.#version.end();
  }

  afterSessionEnd(): void {
    if (this.#joined) void this.#callHook('onLeave', this.#joined);
  }

  /** The work is wrapped in an object, so that the next message waits only for this one to start. */
  async #start(data: FrameData): Promise<{ work: unknown } | undefined> {
    if (this.#discarding) return undefined;
    const message = readMessage(data, this.#version.isPayload);
    const concurrent = this.#version.concurrentTypes.includes(message[0]);
    const mayOverlap = concurrent && this.#lastWasConcurrent && this.#blocking.length < MAX_CONCURRENT;
    if (this.#blocking.length > 0 && !mayOverlap) await Promise.all(this.#blocking.splice(0));
    this.#lastWasConcurrent = concurrent;
    return this.#discarding ? undefined : { work: this.#version.handle(message) };
  }

  #fail(cause: unknown): void {
    if (cause instanceof MalformedFrame)
      this.refuse(CloseCode.malformed, 'wamp.error.protocol_violation', cause.message);
    else this.socket.fail(cause);
  }

  async #callHook(hook: 'onJoin' | 'onLeave', session: WampSession): Promise<void> {
    try {
      await this.options[hook]?.(session);
    } catch (cause) {
      this.reporter.report(wrapError(`"${hook}" failed for a WAMP session`, cause, 'REJECTED'));
    }
  }
}
