import {
  type Capabilities,
  type ConnectContext,
  type Deferred,
  deferred,
  type ErrorCode,
  MessagingError,
  onAbort,
  printable,
  Roster,
  rule,
} from '../../../src/core/adapter/index.js';
import type { Settings } from '../options.js';
import { FrameBatcher, unbundle } from '../protocol/bundles.js';
import { decodeFrame, type Frame, SUBPROTOCOL, sizeBeyond } from '../protocol/frames.js';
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
 * A body beyond the user's limit is still read up to this size, since the core needs it for a dead letter. The gateway
 * withholds a larger one, which would otherwise close the socket each time it was delivered.
 */
const LEAST_BODY_LIMIT = 16 * 1024 * 1024;
const HEAD_ALLOWANCE = 1024 * 1024;
/** Keeps a frame of acknowledgements below the smallest limit that a gateway can have. */
const TAGS_PER_FRAME = 50;

/** The frames to and from a gateway: the greeting, calls with their answers, and acknowledgements in batches. */
export class GatewayLine {
  readonly socket: Socket;
  welcome!: Welcome;
  readonly #url: string;
  readonly #maxBodyBytes: number;
  readonly #welcomed = deferred();
  readonly #calls = new Roster<number, Deferred<void>>();
  readonly #bundler = new FrameBatcher((data) => this.socket.wire.send(data));
  #latestRef = 0;
  #acks: number[] = [];

  /** @param hear Gets each frame that is not an answer. If it throws, the connection is lost. */
  constructor(dial: Dial, settings: Settings, context: ConnectContext, hear: (frame: Frame) => void) {
    this.#url = settings.url;
    this.#maxBodyBytes = Math.max(context.maxMessageBytes, LEAST_BODY_LIMIT);
    const options = { protocols: [SUBPROTOCOL], maxFrameBytes: this.#maxBodyBytes + HEAD_ALLOWANCE };
    this.socket = new Socket(dial, settings, context, options, (data) => {
      try {
        for (const frame of unbundle(decodeFrame(data))) {
          if (!this.socket.over.aborted && !this.#answered(frame.head)) hear(frame);
        }
      } catch (cause) {
        this.socket.fail(this.welcome ? cause : new Error(NO_GATEWAY));
      }
    });
    const { over } = this.socket;
    onAbort(over, () => {
      this.#welcomed.resolve();
      // Whatever the close code, the outcome of a call is unknown.
      const error = new MessagingError('CONNECTION', over.reason.message, { cause: over.reason.cause });
      for (const call of this.#calls.clear()) call.reject(error);
    });
  }

  /** How many calls await their answer. */
  get unanswered(): number {
    return this.#calls.size;
  }

  async greet(authorization: string | undefined): Promise<void> {
    await this.socket.opened;
    this.tell({ type: 'hello', authorization, maxBodyBytes: this.#maxBodyBytes, bundles: true });
    await this.#welcomed.promise;
    this.socket.over.throwIfAborted();
    if (this.welcome.bundles === true) this.#bundler.enable(this.welcome.maxFrameBytes);
    this.socket.watch(this.welcome.heartbeat);
  }

  nextRef(): number {
    return ++this.#latestRef;
  }

  /** Sends a frame with `ref` added to its head, and settles with the gateway's answer. Throws if the frame cannot be sent. */
  call(head: Record<string, unknown>, body?: Uint8Array, ref = this.nextRef()): Promise<void> {
    if (this.socket.over.aborted) throw new MessagingError('CONNECTION', this.socket.over.reason.message);
    head.ref = ref;
    const json = JSON.stringify(head);
    const limit = this.welcome.maxFrameBytes;
    const size = sizeBeyond(limit, json, body);
    if (size !== undefined) {
      const text = `A frame of ${size} bytes is too large for ${this.#url}, whose limit is ${limit}.`;
      throw new MessagingError(
        'TOO_LARGE',
        `${text} Make the message smaller, or raise the gateway's "maxFrameBytes".`,
      );
    }
    const answer = deferred();
    this.#calls.set(ref, answer);
    this.#write(json, body);
    return answer.promise;
  }

  /** Sends a frame that has no answer. */
  tell(head: object): void {
    this.#write(JSON.stringify(head));
  }

  acknowledge(tag: number): void {
    const waiting = this.#acks.push(tag);
    if (waiting === TAGS_PER_FRAME) this.#flush();
    else if (waiting === 1) queueMicrotask(() => this.#flush());
  }

  close(): Promise<void> {
    this.#flush();
    this.#bundler.flush();
    return this.socket.close();
  }

  #write(head: string, body?: Uint8Array): void {
    this.#flush();
    this.#bundler.add(head, body);
  }

  #flush(): void {
    if (this.#acks.length === 0) return;
    this.#bundler.add(JSON.stringify({ type: 'ack', tags: this.#acks }));
    this.#acks = [];
  }

  #answered(head: Frame['head']): boolean {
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
    else call?.reject(errorIn(head));
    return true;
  }
}

/** The error that a frame's `code` and `message` stand for. */
export function errorIn({ code, message }: Frame['head']): MessagingError {
  return new MessagingError(printable(String(code), 40) as ErrorCode, printable(String(message), 2000));
}

function isWelcome(head: Frame['head']): head is Frame['head'] & Welcome {
  const { type, capabilities, heartbeat, sendWindow, maxFrameBytes } = head;
  const counts = [sendWindow, maxFrameBytes].every(rule.integer(1).accepts);
  return type === 'welcome' && rule.object.accepts(capabilities) && rule.duration.accepts(heartbeat) && counts;
}
