import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Server } from 'socket.io';
import { io } from 'socket.io-client';
import type { Contender, Payload } from '../contender.js';

/** On its WebSocket transport alone, with an acknowledgement for each event. */
export const socketIo: Contender = {
  async events({ name }, receive) {
    const http = createServer();
    new Server(http, { transports: ['websocket'] }).on('connection', (socket) => {
      socket.on(name, (data: Payload, acknowledge: () => void) => {
        receive(data);
        acknowledge();
      });
    });
    await once(http.listen(0, '127.0.0.1'), 'listening');
    const client = io(`ws://127.0.0.1:${(http.address() as AddressInfo).port}`, { transports: ['websocket'] });
    return (data) => client.emitWithAck(name, data);
  },
};
