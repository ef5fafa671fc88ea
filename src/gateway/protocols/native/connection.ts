import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { FrameBatcher } from '../../../../adapters/websocket/protocol/bundles.js';
import { CloseCode, type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { quote } from '../../../core/errors/text.js';
import type { Admission, ClientTransport, ConnectionSlot, DisconnectReason } from '../../access/admission.js';
import type { ClientError } from '../../client-error.js';
import { ClientSocket } from '../../transport/client-socket.js';
import { CommandHandler } from './command-handler.js';
import { type Command, readCommands } from './commands.js';

const SEND_WINDOW = 256;
const HEARTBEAT = JSON.stringify({ type: 'heartbeat' });

/** One connection in the patchbus subprotocol, from its hello to its close. */
export class NativeConnection implements ClientTransport {
  maxBodyBytes = Number.POSITIVE_INFINITY;
  readonly #admission: Admission;
  readonly #socket: ClientSocket;
  readonly #batcher = new FrameBatcher((data) => this.#socket.send(data));
  readonly #slot: ConnectionSlot;
  readonly #helloTimer: NodeJS.Timeout;
  /** Let go of after the hello, and the client's secret with it. */
  #request: IncomingMessage | undefined;
  #calls: CommandHandler | undefined;

  constructor(admission: Admission, request: IncomingMessage, ws: WebSocket, socket: Socket) {
    const { settings, extension } = admission;
    this.#admission = admission;
    this.#request = request;
    this.#helloTimer = setTimeout(
      () => this.#socket.refuse(CloseCode.tooSlow, 'no hello came'),
      settings.accessTimeout,
    );
    this.#socket = new ClientSocket(ws, socket, settings, extension.reporter, {
      frame: (data) => this.#read(data),
      beat: () => this.#calls && this.#socket.send(HEARTBEAT),
      closing: () => {
        clearTimeout(this.#helloTimer);
        void this.#slot.leave();
      },
    });
    this.#slot = admission.admit(this);
    if (!admission.origins.allow(request)) {
      this.#socket.refuse(
        CloseCode.forbiddenOrigin,
        'this origin is not allowed',
        ` (${quote(String(request.headers.origin))})`,
      );
    }
  }

  get closed(): Promise<void> {
    return this.#socket.closed;
  }

  notify({ code, message }: ClientError): void {
    this.#batcher.add(JSON.stringify({ type: 'notice', code, message }));
  }

  cutOff(reason: string): void {
    this.#socket.cutOff(reason);
  }

  disconnect(reason: DisconnectReason): void {
    this.#batcher.flush();
    this.#socket.disconnect(reason);
  }

  #read(data: FrameData): void {
    try {
      const calls: Promise<void>[] = [];
      for (const command of readCommands(data)) {
        if (this.#socket.closing) return;
        const call = this.#handle(command);
        if (call) calls.push(call);
      }
      this.#socket.trackCalls(data.length, ...calls);
    } catch (cause) {
      this.#batcher.flush();
      if (cause instanceof MalformedFrame) this.#socket.refuse(CloseCode.malformed, cause.message);
      else this.#socket.fail(cause);
    }
  }

  #handle(command: Command): Promise<void> | undefined {
    if (command.type === 'hello') return void this.#hello(command);
    if (!this.#calls) throw new MalformedFrame('say hello, and wait for the welcome');
    return this.#calls.handle(command);
  }

  #hello({ authorization, maxBodyBytes, bundles }: Command & { type: 'hello' }): void {
    const request = this.#request;
    if (!request) throw new MalformedFrame('hello may come only once');
    this.#request = undefined;
    clearTimeout(this.#helloTimer);
    this.maxBodyBytes = maxBodyBytes ?? this.maxBodyBytes;
    if (bundles) this.#batcher.enable();
    // It stands in for the header, which a browser cannot set.
    if (authorization !== undefined) request.headers.authorization = authorization;
    void this.#welcome(request);
  }

  async #welcome(request: IncomingMessage): Promise<void> {
    const session = await this.#slot.authenticate(request);
    if (!session) return this.#socket.refuse(CloseCode.unauthenticated, 'not authenticated');
    this.#socket.trust();
    this.#calls = new CommandHandler(session, this.#batcher);
    const { heartbeat, maxFrameBytes, maxSubscriptions, maxPrefetch, maxRequests } = this.#admission.settings;
    const limits = { sendWindow: SEND_WINDOW, maxFrameBytes, maxSubscriptions, maxPrefetch, maxRequests };
    const { capabilities } = session;
    this.#socket.send(JSON.stringify({ type: 'welcome', capabilities, heartbeat, bundles: true, ...limits }));
  }
}
