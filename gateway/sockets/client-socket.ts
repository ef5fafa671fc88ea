import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import { CloseCode, type FrameData } from '../../adapters/websocket/frames.js';
import { corkForThisTurn } from '../../adapters/websocket/node-wire.js';
import { SILENT_BEATS } from '../../adapters/websocket/socket.js';
import { Fifo } from '../../src/async/fifo.js';
import { deferred } from '../../src/async/waiting.js';
import type { Reporter } from '../../src/errors/reporter.js';
import { reasonOf } from '../../src/errors/text.js';
import type { Settings } from '../options.js';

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
/** Roughly what a waiting frame takes beyond its own bytes. */
const FRAME_OVERHEAD = 64;
/** The 3 s for which a client may read nothing, in steps, so that a stall of this process does not count. */
const READ_CHECKS = 12;
const READ_CHECK_INTERVAL = 250;

/** A client's WebSocket under the gateway's limits: on what it has unread, on what it has started, and on silence. */
export class ClientSocket {
  readonly gone: Promise<void>;
  readonly #ws: WebSocket;
  readonly #socket: Socket;
  readonly #settings: Settings;
  readonly #reporter: Reporter;
  readonly #listener: SocketListener;
  readonly #heartbeat: NodeJS.Timeout;
  /** Kept here and not in the socket, so that pings can overtake them and a cut-off frees them. */
  readonly #unsent = new Fifo<FrameData>();
  #unsentBytes = 0;
  #readWatch: NodeJS.Timeout | undefined;
  #checksWithoutReading = 0;
  #bytesRead = 0;
  #silentBeats = 0;
  #openFrames = 0;
  #openBytes = 0;
  #closing = false;

  constructor(ws: WebSocket, socket: Socket, settings: Settings, reporter: Reporter, listener: SocketListener) {
    const gone = deferred();
    this.gone = gone.promise;
    this.#ws = ws;
    this.#socket = socket;
    this.#settings = settings;
    this.#reporter = reporter;
    this.#listener = listener;
    this.#heartbeat = setInterval(() => this.#beat(), settings.heartbeat);
    ws.on('message', (data: Buffer, isBinary) => this.#closing || listener.frame(isBinary ? data : data.toString()));
    // `ws` closes the connection itself, with the fitting code.
    ws.on('error', (cause) => {
      reporter.log('info', `The gateway closed the connection from ${this.address}: ${reasonOf(cause)}.`);
      this.#stop();
    });
    ws.on('close', () => {
      this.#stop();
      gone.resolve();
    });
    socket.on('drain', () => {
      this.#checksWithoutReading = 0;
      this.#flush();
    });
  }

  get address(): string {
    return this.#socket.remoteAddress ?? 'a client';
  }

  send(data: FrameData): void {
    if (this.#closing || this.#ws.readyState !== WebSocket.OPEN) return;
    this.#unsent.push(data);
    this.#unsentBytes += data.length + FRAME_OVERHEAD;
    this.#flush();
    const { maxUnsentBytes, maxHeldBytes } = this.#settings;
    if (this.#unsentBytes > maxHeldBytes) this.cutOff('too much is unsent; read faster');
    else if (this.#unsentBytes > maxUnsentBytes) this.#watchReading();
  }

  /** Counts a frame of this size against the client until `work` settles. */
  working(bytes: number, work: Promise<unknown>): void {
    const done = (): void => this.#count(-1, -bytes);
    this.#count(1, bytes);
    work.then(done, done);
  }

  /** Sends what waits, and closes. `ws` ends a socket that takes too long over it. The reason must be short ASCII. */
  close(code: number, reason: string): void {
    if (this.#closing) return;
    for (const data of this.#unsent.clear()) this.#ws.send(data);
    this.#ws.close(code, reason);
    this.#stop();
  }

  cutOff(reason: string): void {
    if (this.#closing) return;
    this.#reporter.log('warn', `The gateway cut off the client at ${this.address}: ${reason}.`);
    this.#unsent.clear();
    this.close(CloseCode.tooSlow, reason);
  }

  #stop(): void {
    if (this.#closing) return;
    this.#closing = true;
    this.#unsent.clear();
    clearInterval(this.#heartbeat);
    clearInterval(this.#readWatch);
    // The client's answer to the close has to be read.
    this.#ws.resume();
    this.#listener.closing();
  }

  #flush(): void {
    while (this.#unsent.size > 0 && !this.#socket.writableNeedDrain) {
      const data = this.#unsent.shift() as FrameData;
      this.#unsentBytes -= data.length + FRAME_OVERHEAD;
      corkForThisTurn(this.#socket);
      this.#ws.send(data);
    }
  }

  /** A burst may put a healthy client over the limit. What sets it apart is that it goes on reading. */
  #watchReading(): void {
    if (this.#readWatch) return;
    this.#checksWithoutReading = 0;
    this.#readWatch = setInterval(() => {
      if (this.#unsentBytes <= this.#settings.maxUnsentBytes) {
        clearInterval(this.#readWatch);
        this.#readWatch = undefined;
      } else if (++this.#checksWithoutReading >= READ_CHECKS) this.cutOff('it has stopped reading');
    }, READ_CHECK_INTERVAL);
  }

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
    if (++this.#silentBeats > SILENT_BEATS) {
      this.#reporter.log('info', `The gateway dropped the client at ${this.address}, which had gone silent.`);
      this.#ws.terminate();
    } else {
      this.#ws.ping();
      if (this.#unsent.size === 0) this.#listener.beat();
    }
  }
}
