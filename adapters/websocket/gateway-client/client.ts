import type { Capabilities, ConnectContext, Deferred, ErrorCode } from '../../../src/core/adapter/index.js';
import { deferred, MessagingError, onAbort, printable, Roster, rule } from '../../../src/core/adapter/index.js';
import type { Settings } from '../options.js';
import { FrameBatcher, unbundle } from '../protocol/bundles.js';
import { decodeFrame, type Frame, SUBPROTOCOL, sizeIfOver } from '../protocol/frames.js';
import { type Dial, NO_GATEWAY, Socket } from '../transport/socket.js';

/** The gateway's first frame. */
export interface Welcome {
  readonly capabilities: Capabilities;
  readonly heartbeat: number;
  readonly sendWindow: number;
  readonly maxFrameBytes: number;
  readonly bundles?: unknown;
}

/**
 * A body beyond `maxMessageBytes` is still read up to this size, since the core needs it to dead-letter the message.
 * The gateway does not deliver a larger one, which would otherwise close the socket on each delivery.
 */
const MIN_BODY_LIMIT = 16 * 1024 * 1024;
const HEAD_ALLOWANCE = 1024 * 1024;
/** Keeps a frame of acknowledgements below the smallest limit that a gateway can have. */
const TAGS_PER_FRAME = 50;

/** The client side of the gateway's protocol: the handshake, calls and their answers, and batched acknowledgements. */
export class GatewayClient {
  readonly socket: Socket;
  welcome!: Welcome;
  readonly #url: string;
  readonly #maxBodyBytes: number;
  readonly #welcomed = deferred();
  readonly #calls = new Roster<number, Deferred<void>>();
  readonly #batcher = new FrameBatcher((data) => this.socket.transport.send(data));
  #latestRef = 0;
  #acks: number[] = [];

  /** @param onFrame Gets each frame that does not answer a call. If it throws, the connection is lost. */
  constructor(dial: Dial, settings: Settings, context: ConnectContext, onFrame: (frame: Frame) => void) {
    this.#url = settings.url;
    this.#maxBodyBytes = Math.max(context.maxMessageBytes, MIN_BODY_LIMIT);
    const options = { protocols: [SUBPROTOCOL], maxFrameBytes: this.#maxBodyBytes + HEAD_ALLOWANCE };
    this.socket = new Socket(dial, settings, context, options, (data) => {
      try {
        for (const frame of unbundle(decodeFrame(data))) {
          if (!this.socket.ended.aborted && !this.#handleAnswer(frame.head)) onFrame(frame);
        }
      } catch (cause) {
        this.socket.fail(this.welcome ? cause : new Error(NO_GATEWAY));
      }
    });
    const { ended } = this.socket;
    onAbort(ended, () => {
      this.#welcomed.resolve();
      // Whatever the close code, the outcome of a call is unknown.
      const error = new MessagingError('CONNECTION', ended.reason.message, { cause: ended.reason.cause });
      for (const call of this.#calls.clear()) call.reject(error);
    });
  }

  /** How many calls await their answer. */
  get pendingCalls(): number {
    return this.#calls.size;
  }

  async handshake(authorization: string | undefined): Promise<void> {
    await this.socket.opened;
    this.send({ type: 'hello', authorization, maxBodyBytes: this.#maxBodyBytes, bundles: true });
    await this.#welcomed.promise;
    this.socket.ended.throwIfAborted();
    if (this.welcome.bundles === true) this.#batcher.enable(this.welcome.maxFrameBytes);
    this.socket.startHeartbeat(this.welcome.heartbeat);
  }

  nextRef(): number {
    return ++this.#latestRef;
  }

  /** Sends a frame with `ref` added to its head, and settles with the gateway's answer. Throws if it cannot send. */
  call(head: Record<string, unknown>, body?: Uint8Array, ref = this.nextRef()): Promise<void> {
    if (this.socket.ended.aborted) throw new MessagingError('CONNECTION', this.socket.ended.reason.message);
    head.ref = ref;
    const json = JSON.stringify(head);
    const limit = this.welcome.maxFrameBytes;
    const size = sizeIfOver(limit, json, body);
    if (size !== undefined) {
      const text = `A frame of ${size} bytes is too large for ${this.#url}, whose limit is ${limit}.`;
      const hint = `Make the message smaller, or raise the gateway's "maxFrameBytes".`;
      throw new MessagingError('TOO_LARGE', `${text} ${hint}`);
    }
    const answer = deferred();
    this.#calls.set(ref, answer);
    this.#write(json, body);
    return answer.promise;
  }

  /** Sends a frame that has no answer. */
  send(head: object): void {
    this.#write(JSON.stringify(head));
  }

  acknowledge(tag: number): void {
    const waiting = this.#acks.push(tag);
    if (waiting === TAGS_PER_FRAME) this.#flushAcks();
    else if (waiting === 1) queueMicrotask(() => this.#flushAcks());
  }

  close(): Promise<void> {
    this.#flushAcks();
    this.#batcher.flush();
    return this.socket.close();
  }

  #write(head: string, body?: Uint8Array): void {
    this.#flushAcks();
    this.#batcher.add(head, body);
  }

  #flushAcks(): void {
    if (this.#acks.length === 0) return;
    this.#batcher.add(JSON.stringify({ type: 'ack', tags: this.#acks }));
    this.#acks = [];
  }

  /** Handles the welcome and the answers to calls. Returns false for any other frame. */
  #handleAnswer(head: Frame['head']): boolean {
    if (!this.welcome) {
      if (!isWelcome(head)) throw new Error(NO_GATEWAY);
      this.welcome = head;
      this.#welcomed.resolve();
      return true;
    }
    if (head.type !== 'ok' && head.type !== 'error') return false;
    const call = this.#calls.get(head.ref as number);
    this.#calls.delete(head.ref as number);
    if (head.type === 'ok') call?.resolve();
    else call?.reject(toMessagingError(head));
    return true;
  }
}

/** The error that a frame's `code` and `message` stand for. */
export function toMessagingError({ code, message }: Frame['head']): MessagingError {
  return new MessagingError(printable(String(code), 40) as ErrorCode, printable(String(message), 2000));
}

function isWelcome(head: Frame['head']): head is Frame['head'] & Welcome {
  const { type, capabilities, heartbeat, sendWindow, maxFrameBytes } = head;
  const counts = [sendWindow, maxFrameBytes].every(rule.integer(1).accepts);
  return type === 'welcome' && rule.object.accepts(capabilities) && rule.duration.accepts(heartbeat) && counts;
}
