import { type ServerOptions, WebSocketServer } from 'ws';
import { SUBPROTOCOL } from '../../adapters/websocket/frames.js';
import type { Gate } from '../access/gate.js';
import { Conversation } from '../subprotocol/conversation.js';
import { turnAway, type UpgradeHandler } from './mount.js';

/** How long a client may take to read what is left and answer a close. */
const CLOSE_TIMEOUT = 1000;

/** Turns upgrade requests into WebSockets, and hands each to the protocol that it offered. */
export function upgradesFor(gate: Gate): UpgradeHandler {
  const options: ServerOptions & { closeTimeout: number } = {
    noServer: true,
    clientTracking: false,
    perMessageDeflate: false,
    maxPayload: gate.settings.maxFrameBytes,
    closeTimeout: CLOSE_TIMEOUT,
    handleProtocols: () => SUBPROTOCOL,
  };
  const server = new WebSocketServer(options);

  return (request, socket, head) => {
    const offered = request.headers['sec-websocket-protocol']?.split(',').map((name) => name.trim()) ?? [];
    const { unavailable } = gate;
    if (unavailable) turnAway(socket, 503, unavailable);
    // A browser cannot read an HTTP error, so this protocol turns a foreign page away itself, with a close code.
    else if (offered.includes(SUBPROTOCOL)) {
      server.handleUpgrade(request, socket, head, (ws) => new Conversation(gate, request, ws, socket));
    } else if (!gate.origins.allow(request)) turnAway(socket, 403, 'This origin is not allowed.');
    else turnAway(socket, 400, `Offer the subprotocol ${SUBPROTOCOL}.`);
  };
}
