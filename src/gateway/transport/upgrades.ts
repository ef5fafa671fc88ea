import { type ServerOptions, WebSocketServer } from 'ws';
import { SUBPROTOCOL } from '../../../adapters/websocket/protocol/frames.js';
import type { Admission } from '../access/admission.js';
import { NativeConnection } from '../protocols/native/connection.js';
import type { Upgrade } from './client-socket.js';
import { rejectUpgrade, type UpgradeHandler } from './routes.js';

/** How long a client may take to read what is left and answer a close. */
export const CLOSE_TIMEOUT = 1000;

/** What starts each optional subprotocol, by name, the preferred one first. `''` serves clients that offer none. */
export type Subprotocols = ReadonlyMap<string, (upgrade: Upgrade) => unknown>;

/** Turns upgrade requests into WebSockets, and hands each to the protocol that it offered. */
export function upgradeHandler(admission: Admission, others: Subprotocols = new Map()): UpgradeHandler {
  const names = [SUBPROTOCOL, ...others.keys()].filter(Boolean);
  const options: ServerOptions & { closeTimeout: number } = {
    noServer: true,
    clientTracking: false,
    perMessageDeflate: false,
    maxPayload: admission.settings.maxFrameBytes,
    closeTimeout: CLOSE_TIMEOUT,
    handleProtocols: (offered) => names.find((name) => offered.has(name)) ?? false,
  };
  const server = new WebSocketServer(options);

  return (request, socket, head) => {
    const offered = request.headers['sec-websocket-protocol']?.split(',').map((name) => name.trim()) ?? [];
    const chosen = offered.length === 0 ? '' : names.find((name) => offered.includes(name));
    const start = chosen === undefined ? undefined : others.get(chosen);
    const { unavailable } = admission;
    if (unavailable) rejectUpgrade(socket, 503, unavailable);
    // A page cannot read an upgrade's HTTP error, so this protocol checks the origin itself and uses a close code.
    else if (offered.includes(SUBPROTOCOL)) {
      server.handleUpgrade(request, socket, head, (ws) => new NativeConnection(admission, { request, ws, socket }));
    } else if (!admission.origins.allow(request)) rejectUpgrade(socket, 403, 'This origin is not allowed.');
    else if (start) server.handleUpgrade(request, socket, head, (ws) => start({ request, ws, socket }));
    else rejectUpgrade(socket, 400, `Offer the subprotocol ${names.join(' or ')}.`);
  };
}
