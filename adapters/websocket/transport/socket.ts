import type { ConnectContext } from '../../../src/core/adapter/index.js';
import { deferred, MessagingError, onAbort, quote, reasonOf, settlesWithin } from '../../../src/core/adapter/index.js';
import type { Settings } from '../options.js';
import { CloseCode, type FrameData, MAX_MISSED_HEARTBEATS } from '../protocol/frames.js';

/** A WebSocket in Node or in a browser. A browser lacks the optional methods. */
export interface Transport {
  readonly bufferedAmount: number;
  /** Does nothing once the socket is closing. */
  send(data: FrameData): void;
  close(code: number): void;
  terminate?(): void;
  ping?(): void;
  pause?(): void;
  resume?(): void;
}

export interface DialEvents {
  opened(): void;
  frame(data: FrameData): void;
  /** Some bytes arrived, though perhaps not a whole frame. */
  activity(): void;
  /** May be called more than once. `status` is set if the server sent an HTTP response instead of upgrading. */
  ended(details: { code?: number; reason?: string; status?: number; cause?: unknown }): void;
}

export interface DialOptions {
  readonly protocols: readonly string[];
  readonly authorization?: string | undefined;
  readonly maxFrameBytes: number;
}

/** Starts to open a WebSocket, with the listeners in place before it returns. */
export type Dial = (settings: Settings, context: ConnectContext, options: DialOptions, events: DialEvents) => Transport;

export const NO_GATEWAY = 'it is not a patchbus gateway; for a third-party feed, set the option "plain" of websocket()';

/** How long the other side may take to answer a close. */
const CLOSE_TIMEOUT = 1000;

/** One connection's WebSocket: opens it, detects a silent peer, and records why it ended. */
export class Socket {
  readonly transport: Transport;
  /** Aborts, with a `MessagingError`, when no more frames will come. */
  readonly ended: AbortSignal;
  readonly opened: Promise<void>;
  readonly #url: string;
  readonly #ended = new AbortController();
  readonly #closed = deferred();
  #missedHeartbeats = 0;
  #paused = false;

  constructor(
    dial: Dial,
    settings: Settings,
    context: ConnectContext,
    options: DialOptions,
    onFrame: (data: FrameData) => void,
  ) {
    context.signal.throwIfAborted();
    const opened = deferred();
    const activity = (): void => {
      this.#missedHeartbeats = 0;
    };
    this.#url = settings.url;
    this.ended = this.#ended.signal;
    this.opened = opened.promise;
    this.transport = dial(settings, context, options, {
      opened: opened.resolve,
      activity,
      frame: (data) => {
        activity();
        if (!this.ended.aborted) onFrame(data);
      },
      ended: (details) => {
        this.#closed.resolve();
        this.#ended.abort(this.#toError(details));
      },
    });
    onAbort(this.ended, () => opened.reject(this.ended.reason));
    onAbort(context.signal, () => void this.close());
  }

  /** From now on, reports the end of the socket as a lost connection. Throws if it has ended already. */
  reportLossTo(context: ConnectContext): void {
    this.ended.throwIfAborted();
    onAbort(this.ended, () => context.lost(this.ended.reason.cause ?? this.ended.reason));
  }

  /** Fails the socket after `MAX_MISSED_HEARTBEATS` intervals in which no data arrived. */
  startHeartbeat(interval: number, onHeartbeat?: () => void): void {
    const timer = setInterval(() => {
      if (this.#paused) this.#missedHeartbeats = 0;
      if (++this.#missedHeartbeats <= MAX_MISSED_HEARTBEATS) onHeartbeat?.();
      else this.fail(new Error(`nothing came for ${Math.round(interval * MAX_MISSED_HEARTBEATS)} ms`));
    }, interval);
    onAbort(this.ended, () => clearInterval(timer));
  }

  /** Stops or resumes reading, where the platform can. */
  setPaused(paused: boolean): void {
    if (paused === this.#paused || !this.transport.pause) return;
    this.#paused = paused;
    if (paused) this.transport.pause();
    else this.transport.resume?.();
  }

  fail(cause: unknown): void {
    this.#ended.abort(this.#toError({ cause }));
    this.transport.close(CloseCode.normal);
    this.transport.terminate?.();
    // Do not wait for the close event: a browser waits a long time for a dead peer to answer.
    this.#closed.resolve();
  }

  async close(): Promise<void> {
    this.#ended.abort(this.#toError({ cause: new Error('the socket was closed') }));
    this.setPaused(false);
    this.transport.close(CloseCode.normal);
    await settlesWithin(this.#closed.promise, CLOSE_TIMEOUT);
    this.transport.terminate?.();
  }

  #toError({ code, reason, status, cause }: Parameters<DialEvents['ended']>[0]): MessagingError {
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
