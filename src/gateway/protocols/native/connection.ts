import { FrameBatcher } from '../../../../adapters/websocket/protocol/bundles.js';
import { CloseCode, type FrameData, MalformedFrame } from '../../../../adapters/websocket/protocol/frames.js';
import { quote } from '../../../core/errors/text.js';
import type { Admission } from '../../access/admission.js';
import type { ClientError } from '../../client-error.js';
import type { Settings } from '../../options.js';
import type { Session } from '../../session/session.js';
import { ClientSocket, type SocketProtocol, type Upgrade } from '../../transport/client-socket.js';
import { CommandHandler } from './command-handler.js';
import { type Command, readCommands } from './commands.js';

const SEND_WINDOW = 256;
const HEARTBEAT = JSON.stringify({ type: 'heartbeat' });

/** One connection in the patchbus subprotocol, from its hello to its close. */
export class NativeConnection implements SocketProtocol {
  readonly #settings: Settings;
  readonly #socket: ClientSocket;
  readonly #batcher = new FrameBatcher((data) => this.#socket.send(data));
  #handler: CommandHandler | undefined;

  constructor(admission: Admission, upgrade: Upgrade) {
    this.#settings = admission.settings;
    this.#socket = new ClientSocket(admission, upgrade, this);
    if (!admission.origins.allow(upgrade.request)) {
      const detail = ` (${quote(String(upgrade.request.headers.origin))})`;
      this.#socket.refuse(CloseCode.forbiddenOrigin, 'this origin is not allowed', detail);
    }
  }

  onFrame(data: FrameData): void {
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

  onHeartbeat(): void {
    if (this.#handler) this.#socket.send(HEARTBEAT);
  }

  beforeDisconnect(): void {
    this.#batcher.flush();
  }

  #handle(command: Command): Promise<void> | undefined {
    if (command.type === 'hello') return void this.#hello(command);
    if (!this.#handler) throw new MalformedFrame('say hello, and wait for the welcome');
    return this.#handler.handle(command);
  }

  #hello({ authorization, maxBodyBytes, bundles }: Command & { type: 'hello' }): void {
    const notify = ({ code, message }: ClientError): void =>
      this.#batcher.add(JSON.stringify({ type: 'notice', code, message }));
    void this.#socket.authenticate({ maxBodyBytes, notify }, authorization).then((session) => this.#welcome(session));
    if (bundles) this.#batcher.enable();
  }

  #welcome(session: Session | undefined): void {
    if (!session) {
      this.#socket.refuse(CloseCode.unauthenticated, 'not authenticated');
      return;
    }
    this.#handler = new CommandHandler(session, this.#batcher);
    const { heartbeat, maxFrameBytes, maxSubscriptions, maxPrefetch, maxRequests } = this.#settings;
    const limits = { sendWindow: SEND_WINDOW, maxFrameBytes, maxSubscriptions, maxPrefetch, maxRequests };
    const { capabilities } = session;
    this.#socket.send(JSON.stringify({ type: 'welcome', capabilities, heartbeat, bundles: true, ...limits }));
  }
}
