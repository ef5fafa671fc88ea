import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { corkUntil } from '../../../adapters/shared/cork.js';
import { CloseCode, type FrameData, MAX_MISSED_HEARTBEATS } from '../../../adapters/websocket/protocol/frames.js';
import { deferred } from '../../core/async/waiting.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import type { Reporter } from '../../core/errors/reporter.js';
import { reasonOf } from '../../core/errors/text.js';
import type { DisconnectReason } from '../access/admission.js';
import type { Settings } from '../options.js';
import { SendBuffer } from './send-buffer.js';

/** The protocol that is spoken on a socket. Its methods never throw. */
export interface SocketListener {
  frame(data: FrameData): void;
  /** It is time for a heartbeat, in a protocol that has its own. */
  beat(): void;
  /** No more frames will be read or sent, though the socket may take a moment to close. */
  closing(): void;
}

/** How much of one client's work may be unfinished before the gateway stops reading from it. */
const MAX_OPEN_FRAMES = 1024;
const MAX_OPEN_BYTES = 4 * 1024 * 1024;
/** What a stranger may make the gateway read. The limit on a frame is for clients that it knows. */
const MAX_BYTES_OF_STRANGER = 32 * 1024;

/** A client's WebSocket under the gateway's limits: on what it has unread, on what it has started, and on silence. */
export class ClientSocket {
  readonly closed: Promise<void>;
  readonly #ws: WebSocket;
  readonly #socket: Socket;
  readonly #reporter: Reporter;
  readonly #listener: SocketListener;
  readonly #heartbeat: NodeJS.Timeout;
  readonly #sendBuffer: SendBuffer<FrameData>;
  #allowance = MAX_BYTES_OF_STRANGER;
  #bytesRead = 0;
  #silentBeats = 0;
  #openFrames = 0;
  #openBytes = 0;
  #closing = false;

  constructor(ws: WebSocket, socket: Socket, settings: Settings, reporter: Reporter, listener: SocketListener) {
    const closed = deferred();
    this.closed = closed.promise;
    this.#ws = ws;
    this.#socket = socket;
    this.#reporter = reporter;
    this.#listener = listener;
    this.#sendBuffer = new SendBuffer(settings, socket, {
      write: (data) => {
        corkUntil(socket, process.nextTick);
        ws.send(data);
      },
      cutOff: (reason) => this.cutOff(reason),
    });
    this.#heartbeat = setInterval(() => this.#beat(), settings.heartbeat);
    ws.on('message', (data: Buffer, isBinary) => this.#closing || listener.frame(isBinary ? data : data.toString()));
    // `ws` closes the connection itself, with the fitting code.
    ws.on('error', (cause) => {
      reporter.log('info', `The gateway closed the connection from ${this.address}: ${reasonOf(cause)}.`);
      this.#stop();
    });
    ws.on('close', () => {
      this.#stop();
      closed.resolve();
    });
    socket.on('data', this.#meter);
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

  /** Lifts the limit on what a client may send before it is authenticated. */
  trust(): void {
    this.#socket.off('data', this.#meter);
  }

  /** Counts each call of one WebSocket message against the client until it settles, and its size until the last has. */
  trackCalls(bytes: number, ...calls: Promise<unknown>[]): void {
    let left = calls.length;
    if (left === 0) return;
    const done = (): void => this.#count(-1, --left === 0 ? -bytes : 0);
    this.#count(left, bytes);
    for (const call of calls) call.then(done, done);
  }

  /** Sends what waits, and closes. `ws` ends a socket that takes too long over it. The reason must be short ASCII. */
  close(code: number, reason: string): void {
    if (this.#closing) return;
    for (const data of this.#sendBuffer.clear()) this.#ws.send(data);
    this.#ws.close(code, reason);
    this.#stop();
  }

  disconnect(reason: DisconnectReason): void {
    if (reason === 'closing') this.close(CloseCode.goingAway, 'the gateway is closing');
    else this.close(CloseCode.tryLater, 'the gateway has lost its broker');
  }

  /** Only logged, and below the level of a warning: a stranger can cause any number of these. */
  refuse(code: number, reason: string, detail = ''): void {
    this.#reporter.log('info', `The gateway refused ${this.address}: ${reason}${detail}.`);
    this.close(code, reason);
  }

  /** Ends the connection after a fault of the gateway's own. */
  fail(cause: unknown): void {
    const text = `The gateway failed on a frame from ${this.address}: ${reasonOf(cause)}.`;
    this.#reporter.report(new MessagingError('REJECTED', text, { cause }));
    this.close(CloseCode.internal, 'the gateway failed');
  }

  cutOff(reason: string): void {
    if (this.#closing) return;
    this.#reporter.log('warn', `The gateway cut off the client at ${this.address}: ${reason}.`);
    this.#sendBuffer.clear();
    this.close(CloseCode.tooSlow, reason);
  }

  #stop(): void {
    if (this.#closing) return;
    this.#closing = true;
    this.#sendBuffer.clear();
    clearInterval(this.#heartbeat);
    // The client's answer to the close has to be read.
    this.#ws.resume();
    this.#listener.closing();
  }

  readonly #meter = (chunk: Buffer): void => {
    this.#allowance -= chunk.length;
    if (this.#allowance < 0) this.#ws.terminate();
  };

  #count(frames: number, bytes: number): void {
    this.#openFrames += frames;
    this.#openBytes += bytes;
    const full = !this.#closing && (this.#openFrames >= MAX_OPEN_FRAMES || this.#openBytes >= MAX_OPEN_BYTES);
    if (full === this.#ws.isPaused) return;
    if (full) this.#ws.pause();
    else this.#ws.resume();
  }

  #beat(): void {
    // Pongs go unread while the socket is paused, which is no fault of the client's.
    if (this.#socket.bytesRead !== this.#bytesRead || this.#ws.isPaused) this.#silentBeats = 0;
    this.#bytesRead = this.#socket.bytesRead;
    if (++this.#silentBeats > MAX_MISSED_HEARTBEATS) {
      this.#reporter.log('info', `The gateway dropped the client at ${this.address}, which had gone silent.`);
      this.#ws.terminate();
    } else {
      this.#ws.ping();
      if (this.#sendBuffer.size === 0) this.#listener.beat();
    }
  }
}
