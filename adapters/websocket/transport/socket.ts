import {
  type ConnectContext,
  deferred,
  MessagingError,
  onAbort,
  quote,
  reasonOf,
  settlesWithin,
} from '../../../src/core/adapter/index.js';
import type { Settings } from '../options.js';
import { CloseCode, type FrameData, MAX_MISSED_HEARTBEATS } from '../protocol/frames.js';

/** A WebSocket of either platform. What is optional here, a browser cannot do. */
export interface Wire {
  readonly bufferedAmount: number;
  /** Does nothing once the socket is closing. */
  send(data: FrameData): void;
  close(code: number): void;
  terminate?(): void;
  ping?(): void;
  pause?(): void;
  resume?(): void;
}

export interface WireEvents {
  opened(): void;
  frame(data: FrameData): void;
  /** Some bytes came, though perhaps no whole frame. */
  stirred(): void;
  /** May come more than once. `status` is that of an HTTP answer in place of the upgrade. */
  ended(how: { code?: number; reason?: string; status?: number; cause?: unknown }): void;
}

export interface WireOptions {
  readonly protocols: readonly string[];
  readonly authorization?: string | undefined;
  readonly maxFrameBytes: number;
}

/** Starts to open a WebSocket, with the listeners in place before it returns. */
export type Dial = (settings: Settings, context: ConnectContext, options: WireOptions, events: WireEvents) => Wire;

export const NO_GATEWAY = 'it is no patchbus gateway; for a foreign feed, set the option "plain" of websocket()';

/** How long the other side may take to answer a close. */
const CLOSE_TIMEOUT = 1000;

/** One connection's WebSocket: opens it, watches it for silence, and says why it ended. */
export class Socket {
  readonly wire: Wire;
  /** Aborts, with a `MessagingError`, when no more frames will come. */
  readonly over: AbortSignal;
  readonly opened: Promise<void>;
  readonly #url: string;
  readonly #over = new AbortController();
  readonly #ended = deferred();
  #watchdog: ReturnType<typeof setInterval> | undefined;
  #silentBeats = 0;
  #paused = false;

  constructor(
    dial: Dial,
    settings: Settings,
    context: ConnectContext,
    options: WireOptions,
    receive: (data: FrameData) => void,
  ) {
    context.signal.throwIfAborted();
    const opened = deferred();
    const stirred = (): void => {
      this.#silentBeats = 0;
    };
    this.#url = settings.url;
    this.over = this.#over.signal;
    this.opened = opened.promise;
    this.wire = dial(settings, context, options, {
      opened: opened.resolve,
      stirred,
      frame: (data) => {
        stirred();
        if (!this.over.aborted) receive(data);
      },
      ended: (how) => {
        this.#ended.resolve();
        this.#end(this.#failure(how));
      },
    });
    onAbort(this.over, () => opened.reject(this.over.reason));
    onAbort(context.signal, () => void this.close());
  }

  /** From now on, the end of the socket is the loss of the connection. Throws if it has ended already. */
  reportLossTo(context: ConnectContext): void {
    this.over.throwIfAborted();
    onAbort(this.over, () => context.lost(this.over.reason.cause ?? this.over.reason));
  }

  /** Gives up on the socket after `MAX_MISSED_HEARTBEATS` intervals in which nothing came. */
  watch(interval: number, eachBeat?: () => void): void {
    this.#watchdog = setInterval(() => {
      if (this.#paused) this.#silentBeats = 0;
      if (++this.#silentBeats <= MAX_MISSED_HEARTBEATS) eachBeat?.();
      else this.fail(new Error(`nothing came for ${Math.round(interval * MAX_MISSED_HEARTBEATS)} ms`));
    }, interval);
    onAbort(this.over, () => clearInterval(this.#watchdog));
  }

  /** Stops or resumes reading, where the platform can. */
  hold(paused: boolean): void {
    if (paused === this.#paused || !this.wire.pause) return;
    this.#paused = paused;
    if (paused) this.wire.pause();
    else this.wire.resume?.();
  }

  fail(cause: unknown): void {
    this.#end(this.#failure({ cause }));
    this.wire.close(CloseCode.normal);
    this.wire.terminate?.();
    // A browser would wait a long time for a dead peer's answer.
    this.#ended.resolve();
  }

  async close(): Promise<void> {
    this.#end(this.#failure({ cause: new Error('the socket was closed') }));
    this.hold(false);
    this.wire.close(CloseCode.normal);
    await settlesWithin(this.#ended.promise, CLOSE_TIMEOUT);
    this.wire.terminate?.();
  }

  #end(error: MessagingError): void {
    this.#over.abort(error);
  }

  #failure({ code, reason, status, cause }: Parameters<WireEvents['ended']>[0]): MessagingError {
    const refused = (what: string): MessagingError => new MessagingError('AUTH', `${this.#url} refused ${what}.`);
    if (code === CloseCode.forbiddenOrigin) return refused('this page. Add its origin to the gateway\'s "origins"');
    if (code === CloseCode.unauthenticated || status === 401 || status === 403) {
      return refused(`the connection${status ? ` with HTTP ${status}` : ''}. Check the token or credentials`);
    }
    const closed = `the socket closed with code ${code}${reason ? `, ${quote(reason)}` : ''}`;
    const why = cause ?? new Error(status ? `the server answered with HTTP ${status}` : closed);
    const text = `Cannot use ${this.#url}: ${reasonOf(why)}. Check the address, and that the server is running.`;
    return new MessagingError('CONNECTION', text, { cause: why });
  }
}
