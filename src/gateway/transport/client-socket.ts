import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { corkUntil } from '../../../adapters/shared/cork.js';
import type { FrameData } from '../../../adapters/websocket/protocol/frames.js';
import { CloseCode, MAX_MISSED_HEARTBEATS, MalformedFrame } from '../../../adapters/websocket/protocol/frames.js';
import { deferred } from '../../core/async/waiting.js';
import { wrapError } from '../../core/errors/messaging-error.js';
import { reasonOf } from '../../core/errors/text.js';
import type { Admission, ClientTransport, ConnectionSlot, DisconnectReason } from '../access/admission.js';
import type { Peer } from '../session/client.js';
import type { Session } from '../session/session.js';
import { SendBuffer } from './send-buffer.js';

/** A WebSocket that has just opened, with its HTTP request and its TCP or TLS socket. */
export interface Upgrade {
  readonly request: IncomingMessage;
  readonly ws: WebSocket;
  readonly socket: Socket;
}

/** The protocol that is spoken on a socket. Its methods never throw. */
export interface SocketProtocol {
  onFrame(data: FrameData): void;
  /** For a protocol that sends heartbeats of its own. */
  onHeartbeat?(): void;
  /** For a protocol whose clients acknowledge nothing, so that the frames which a cut-off leaves unsent are lost. */
  onCutOff?(unsent: number): void;
  /** The last chance to send something before the gateway disconnects the client. */
  beforeDisconnect(reason: DisconnectReason): void;
  /** These two are called once, when no more frames will be read or sent. The socket may take a moment to close. */
  beforeSessionEnd?(): void;
  afterSessionEnd?(): void;
}

/** How much of one client's work may be unfinished before the gateway stops reading from it. */
const MAX_OPEN_FRAMES = 1024;
const MAX_OPEN_BYTES = 4 * 1024 * 1024;
/** How much a client may send in all before it is authenticated. `maxFrameBytes` would be too much for that. */
const MAX_UNAUTHENTICATED_BYTES = 32 * 1024;

/** A client's WebSocket, in any subprotocol: its authentication, its flow control in both directions, and its close. */
export class ClientSocket implements ClientTransport {
  readonly closed: Promise<void>;
  readonly #ws: WebSocket;
  readonly #socket: Socket;
  readonly #admission: Admission;
  readonly #protocol: SocketProtocol;
  readonly #slot: ConnectionSlot;
  readonly #helloTimer: NodeJS.Timeout;
  readonly #heartbeat: NodeJS.Timeout;
  readonly #sendBuffer: SendBuffer<FrameData>;
  /** Released on authentication, so that the client's secret does not stay in memory. */
  #request: IncomingMessage | undefined;
  #unauthenticatedBytesLeft = MAX_UNAUTHENTICATED_BYTES;
  #bytesRead = 0;
  #missedHeartbeats = 0;
  #openFrames = 0;
  #openBytes = 0;
  #closing = false;

  constructor(admission: Admission, { request, ws, socket }: Upgrade, protocol: SocketProtocol) {
    const { settings, extension } = admission;
    const closed = deferred();
    this.closed = closed.promise;
    this.#ws = ws;
    this.#socket = socket;
    this.#request = request;
    this.#admission = admission;
    this.#protocol = protocol;
    this.#helloTimer = setTimeout(() => this.refuse(CloseCode.tooSlow, 'no hello came'), settings.accessTimeout);
    this.#sendBuffer = new SendBuffer(settings, socket, {
      write: (data) => {
        corkUntil(socket, process.nextTick);
        ws.send(data);
      },
      cutOff: (reason) => this.cutOff(reason),
    });
    this.#heartbeat = setInterval(() => this.#checkHeartbeat(), settings.heartbeat);
    ws.on('message', (data: Buffer, isBinary) => this.#closing || protocol.onFrame(isBinary ? data : data.toString()));
    // `ws` closes the connection itself, with the fitting code.
    ws.on('error', (cause) => {
      extension.reporter.log('info', `The gateway closed the connection from ${this.address}: ${reasonOf(cause)}.`);
      this.#stop();
    });
    ws.on('close', () => {
      this.#stop();
      closed.resolve();
    });
    socket.on('data', this.#limitUnauthenticated);
    this.#slot = admission.admit(this);
  }

  get address(): string {
    return this.#socket.remoteAddress ?? 'a client';
  }

  get closing(): boolean {
    return this.#closing;
  }

  send(data: FrameData): void {
    if (this.#closing || this.#ws.readyState !== WebSocket.OPEN) return;
    this.#sendBuffer.push(data);
  }

  /**
   * Resolves with `undefined` if the client is refused. Throws `MalformedFrame` if it is called a second time.
   *
   * @param authorization Replaces the HTTP header of that name, which a browser cannot set.
   */
  authenticate(peer: Peer, authorization: string | undefined): Promise<Session | undefined> {
    const request = this.#request;
    if (!request) throw new MalformedFrame('hello may come only once');
    this.#request = undefined;
    clearTimeout(this.#helloTimer);
    if (authorization !== undefined) request.headers.authorization = authorization;
    return this.#slot.authenticate(request, peer).then((session) => {
      if (session) this.#socket.off('data', this.#limitUnauthenticated);
      return session;
    });
  }

  /** Counts each call in one WebSocket message as open work until it settles, and the message's size until all have. */
  trackCalls(bytes: number, ...calls: Promise<unknown>[]): void {
    let left = calls.length;
    if (left === 0) return;
    const done = (): void => this.#count(-1, --left === 0 ? -bytes : 0);
    this.#count(left, bytes);
    for (const call of calls) call.then(done, done);
  }

  /** Sends what is buffered, and closes. `ws` destroys a socket that takes too long. The reason must be short ASCII. */
  close(code: number, reason: string): void {
    if (this.#closing) return;
    for (const data of this.#sendBuffer.clear()) this.#ws.send(data);
    this.#ws.close(code, reason);
    this.#stop();
  }

  disconnect(reason: DisconnectReason): void {
    this.#protocol.beforeDisconnect(reason);
    if (reason === 'closing') this.close(CloseCode.goingAway, 'the gateway is closing');
    else this.close(CloseCode.tryLater, 'the gateway has lost its broker');
  }

  /** Closes the connection because of something that the client did. `detail` goes only to the log. */
  refuse(code: number, reason: string, detail = ''): void {
    this.#admission.logRefusal(this.address, `${reason}${detail}.`);
    this.close(code, reason);
  }

  /** Ends the connection after a fault of the gateway's own. */
  fail(cause: unknown): void {
    this.#admission.extension.reporter.report(
      wrapError(`The gateway failed on a frame from ${this.address}`, cause, 'REJECTED'),
    );
    this.close(CloseCode.internal, 'the gateway failed');
  }

  cutOff(reason: string): void {
    if (this.#closing) return;
    this.#admission.logCutOff(this.address, reason);
    this.#protocol.onCutOff?.(this.#sendBuffer.size);
    this.#sendBuffer.clear();
    this.close(CloseCode.tooSlow, reason);
  }

  #stop(): void {
    if (this.#closing) return;
    this.#closing = true;
    this.#sendBuffer.clear();
    clearInterval(this.#heartbeat);
    clearTimeout(this.#helloTimer);
    // The client's answer to the close has to be read.
    this.#ws.resume();
    this.#protocol.beforeSessionEnd?.();
    void this.#slot.endSession();
    this.#protocol.afterSessionEnd?.();
  }

  readonly #limitUnauthenticated = (chunk: Buffer): void => {
    this.#unauthenticatedBytesLeft -= chunk.length;
    if (this.#unauthenticatedBytesLeft < 0) this.#ws.terminate();
  };

  #count(frames: number, bytes: number): void {
    this.#openFrames += frames;
    this.#openBytes += bytes;
    const full = !this.#closing && (this.#openFrames >= MAX_OPEN_FRAMES || this.#openBytes >= MAX_OPEN_BYTES);
    if (full === this.#ws.isPaused) return;
    if (full) this.#ws.pause();
    else this.#ws.resume();
  }

  #checkHeartbeat(): void {
    // Pongs go unread while the socket is paused, which is no fault of the client's.
    if (this.#socket.bytesRead !== this.#bytesRead || this.#ws.isPaused) this.#missedHeartbeats = 0;
    this.#bytesRead = this.#socket.bytesRead;
    if (++this.#missedHeartbeats > MAX_MISSED_HEARTBEATS) {
      const text = `The gateway dropped the client at ${this.address}, which had gone silent.`;
      this.#admission.extension.reporter.log('info', text);
      this.#ws.terminate();
    } else {
      this.#ws.ping();
      if (this.#sendBuffer.size === 0) this.#protocol.onHeartbeat?.();
    }
  }
}
