import type { Socket } from 'node:net';
import { type ClientOptions, WebSocket } from 'ws';
import { corkUntil } from '../../shared/cork.js';
import { notEncrypted } from '../../shared/errors.js';
import { type Dial, NO_GATEWAY } from './socket.js';

export const dialNode: Dial = ({ address, url, plain, headers, native }, { tls }, options, events) => {
  if (tls && !address.startsWith('wss:')) throw notEncrypted(url, 'wss://');
  const { protocols, authorization, maxFrameBytes } = options;
  const ws = new WebSocket(address, [...protocols], {
    // Compression fragments the heap and shares one thread pool with the whole process.
    perMessageDeflate: false,
    ...native,
    ...(tls as ClientOptions),
    headers: { ...(native as ClientOptions)?.headers, ...headers, ...(authorization && { authorization }) },
    maxPayload: maxFrameBytes,
  });
  let socket: Socket | undefined;
  ws.on('upgrade', (response) => {
    socket = response.socket;
  });
  ws.on('open', () => {
    socket?.on('data', events.activity);
    events.opened();
  });
  ws.on('message', (data: Buffer, isBinary) => events.frame(isBinary ? data : data.toString()));
  ws.on('unexpected-response', (_request, { statusCode }) => {
    events.ended({ status: statusCode });
    ws.terminate();
  });
  ws.on('error', (cause) => {
    const notGateway = !plain && cause.message === 'Server sent no subprotocol';
    events.ended({ cause: notGateway ? new Error(NO_GATEWAY) : cause });
  });
  ws.on('close', (code, reason) => events.ended({ code, reason: reason.toString() }));

  return {
    get bufferedAmount() {
      return ws.bufferedAmount;
    },
    send(data) {
      if (!socket || ws.readyState !== WebSocket.OPEN) return;
      corkUntil(socket, process.nextTick);
      ws.send(data);
    },
    close: (code) => ws.close(code),
    terminate: () => ws.terminate(),
    ping: () => ws.ping(),
    pause: () => ws.pause(),
    resume: () => ws.resume(),
  };
};
