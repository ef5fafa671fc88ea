import { MessagingError } from '../../../src/core/adapter/index.js';
import type { FrameData } from '../protocol/frames.js';
import type { Dial } from './socket.js';

/** The part of the standard `WebSocket` that is used here; the package is compiled without the DOM's types. */
interface StandardWebSocket {
  readonly readyState: number;
  readonly bufferedAmount: number;
  binaryType: string;
  onopen: () => void;
  onmessage: (event: { data: string | ArrayBuffer }) => void;
  onclose: (event: { code: number; reason: string }) => void;
  send(data: FrameData): void;
  close(code: number): void;
}

type Constructor = new (url: string, protocols: readonly string[]) => StandardWebSocket;

const OPEN = 1;

export const dialBrowser: Dial = ({ address, url, headers, native }, { tls }, options, events) => {
  if (tls || headers || native || options.authorization) {
    const what = 'A browser cannot set "tls", "headers" or "native", nor send credentials to a plain feed';
    throw new MessagingError('UNSUPPORTED', `${what}. Leave them out for ${url}.`);
  }
  const ws = new (globalThis as unknown as { WebSocket: Constructor }).WebSocket(address, options.protocols);
  ws.binaryType = 'arraybuffer';
  ws.onopen = events.opened;
  ws.onmessage = ({ data }) => events.frame(typeof data === 'string' ? data : new Uint8Array(data));
  // There is no `onerror`: that event carries no details, and a close event always follows it.
  ws.onclose = ({ code, reason }) => events.ended({ code, reason });
  return {
    get bufferedAmount() {
      return ws.bufferedAmount;
    },
    send(data) {
      if (ws.readyState === OPEN) ws.send(data);
    },
    close: (code) => ws.close(code),
  };
};
