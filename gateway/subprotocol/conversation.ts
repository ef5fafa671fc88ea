import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { CloseCode, encodeFrame, type FrameData, MalformedFrame } from '../../adapters/websocket/frames.js';
import { MessagingError } from '../../src/errors/messaging-error.js';
import { quote, reasonOf } from '../../src/errors/text.js';
import type { Dismissal, Gate, Visit, Visitor } from '../access/gate.js';
import type { Refusal } from '../refusal.js';
import { ClientSocket } from '../sockets/client-socket.js';
import { Calls } from './calls.js';
import { type Command, readCommand } from './commands.js';

const SEND_WINDOW = 256;
/** What a stranger may make the gateway read. The limit on a frame is for clients that it knows. */
const MAX_BYTES_BEFORE_WELCOME = 32 * 1024;
const HEARTBEAT = encodeFrame({ type: 'heartbeat' });

/** One connection in the patchbus subprotocol, from its hello to its close. */
export class Conversation implements Visitor {
  maxBodyBytes = Number.POSITIVE_INFINITY;
  readonly #gate: Gate;
  readonly #socket: ClientSocket;
  readonly #visit: Visit;
  readonly #helloTimer: NodeJS.Timeout;
  /** Let go of after the hello, and the client's secret with it. */
  #request: IncomingMessage | undefined;
  #calls: Calls | undefined;

  constructor(gate: Gate, request: IncomingMessage, ws: WebSocket, socket: Socket) {
    const { settings, core } = gate;
    this.#gate = gate;
    this.#request = request;
    this.#helloTimer = setTimeout(() => this.#refuse(CloseCode.tooSlow, 'no hello came'), settings.accessTimeout);
    this.#socket = new ClientSocket(ws, socket, settings, core.reporter, {
      frame: (data) => this.#read(data),
      beat: () => this.#calls && this.#socket.send(HEARTBEAT),
      closing: () => {
        clearTimeout(this.#helloTimer);
        void this.#visit.leave();
      },
    });
    let allowance = MAX_BYTES_BEFORE_WELCOME;
    const meter = (chunk: Buffer): void => {
      allowance -= chunk.length;
      if (this.#calls) socket.off('data', meter);
      else if (allowance < 0) ws.terminate();
    };
    socket.on('data', meter);
    this.#visit = gate.enter(this);
    if (!gate.origins.allow(request)) {
      this.#refuse(
        CloseCode.foreignOrigin,
        'this origin is not allowed',
        ` (${quote(String(request.headers.origin))})`,
      );
    }
  }

  get gone(): Promise<void> {
    return this.#socket.gone;
  }

  notify({ code, message }: Refusal): void {
    this.#socket.send(encodeFrame({ type: 'notice', code, message }));
  }

  cutOff(reason: string): void {
    this.#socket.cutOff(reason);
  }

  dismiss(why: Dismissal): void {
    if (why === 'closing') this.#socket.close(CloseCode.goingAway, 'the gateway is closing');
    else this.#socket.close(CloseCode.tryLater, 'the gateway has lost its broker');
  }

  #read(data: FrameData): void {
    try {
      const command = readCommand(data);
      if (command.type === 'hello') this.#hello(command);
      else if (this.#calls) this.#calls.obey(command, data.length);
      else throw new MalformedFrame('say hello, and wait for the welcome');
    } catch (cause) {
      if (cause instanceof MalformedFrame) {
        this.#refuse(CloseCode.malformed, cause.message);
        return;
      }
      const text = `The gateway failed on a frame from ${this.#socket.address}: ${reasonOf(cause)}.`;
      this.#gate.core.reporter.report(new MessagingError('REJECTED', text, { cause }));
      this.#socket.close(CloseCode.internal, 'the gateway failed');
    }
  }

  #hello({ authorization, maxBodyBytes }: Command & { type: 'hello' }): void {
    const request = this.#request;
    if (!request) throw new MalformedFrame('hello may come only once');
    this.#request = undefined;
    clearTimeout(this.#helloTimer);
    this.maxBodyBytes = maxBodyBytes ?? this.maxBodyBytes;
    // It stands in for the header, which a browser cannot set.
    if (authorization !== undefined) request.headers.authorization = authorization;
    void this.#welcome(request);
  }

  async #welcome(request: IncomingMessage): Promise<void> {
    const session = await this.#visit.authenticate(request);
    if (!session) return this.#refuse(CloseCode.unauthenticated, 'not authenticated');
    this.#calls = new Calls(session, this.#socket);
    const { heartbeat, maxFrameBytes, maxSubscriptions, maxPrefetch, maxRequests } = this.#gate.settings;
    const limits = { sendWindow: SEND_WINDOW, maxFrameBytes, maxSubscriptions, maxPrefetch, maxRequests };
    this.#socket.send(encodeFrame({ type: 'welcome', capabilities: session.capabilities, heartbeat, ...limits }));
  }

  /** Only logged, and below the level of a warning: a stranger can cause any number of these. */
  #refuse(code: number, reason: string, detail = ''): void {
    this.#gate.core.reporter.log('info', `The gateway refused ${this.#socket.address}: ${reason}${detail}.`);
    this.#socket.close(code, reason);
  }
}
