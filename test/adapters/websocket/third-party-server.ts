import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';

/** A WebSocket server on loopback that knows nothing of patchbus. It closes with the test. */
export async function thirdPartyServer(onConnection = () => {}, options = {}) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, ...options });
  const sockets = [];
  const requests = [];
  /** Text frames as strings, binary ones as arrays of bytes. */
  const frames = [];
  server.on('connection', (ws, request) => {
    sockets.push(ws);
    requests.push(request);
    ws.on('error', () => {});
    ws.on('message', (data, isBinary) => frames.push(isBinary ? [...data] : String(data)));
    onConnection(ws, request);
  });
  await once(server, 'listening');
  onTestFinished(() => {
    for (const ws of sockets) ws.terminate();
    server.close();
  });
  return { url: `ws://127.0.0.1:${server.address().port}`, sockets, requests, frames };
}
