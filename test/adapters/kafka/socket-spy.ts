import { connect } from 'node:net';

export const API = { produce: 0, fetch: 1, metadata: 3, offsetCommit: 8, joinGroup: 11, apiVersions: 18 };

/** A `socketFactory` that records a bus's requests. `onResponse` may alter each chunk, given the latest request's API. */
export function spyOnSockets(onResponse = () => {}) {
  const requests = [];
  const sockets = [];
  const socketFactory = ({ host, port, onConnect }) => {
    const socket = connect({ host, port }, onConnect);
    const write = socket.write.bind(socket);
    let latest;
    socket.write = (bytes, ...rest) => {
      const request = { api: bytes.readInt16BE(4), version: bytes.readInt16BE(6), bytes, socket };
      requests.push(request);
      latest = request.api;
      return write(bytes, ...rest);
    };
    socket.on('data', (bytes) => onResponse(latest, bytes));
    sockets.push(socket);
    return socket;
  };
  return { native: { socketFactory }, sockets, sent: (api) => requests.filter((request) => request.api === api) };
}
