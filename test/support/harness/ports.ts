import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

/** Below the range that systems hand to outgoing connections, one of which could take a stopped broker's port. */
const FIRST = 20_000;
const LAST = 32_000;

/** Loopback TCP ports that no other user of the harness, in any process, is given until they are released. */
export class Ports {
  #locks: { close(): void }[] = [];

  async reserve(): Promise<number> {
    for (let attempt = 0; attempt < 200; attempt++) {
      const port = randomInt(FIRST, LAST);
      // The UDP port of the same number is the lock: it leaves the TCP port free, and cannot outlive its holder.
      const lock = createSocket('udp4').unref();
      try {
        await once(lock.bind(port, LOOPBACK), 'listening');
        const probe = createServer().listen(port, LOOPBACK);
        await once(probe, 'listening');
        await once(probe.close(), 'close');
        this.#locks.push(lock);
        return port;
      } catch (error) {
        lock.close();
        if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
      }
    }
    throw new Error(`Found no free port from ${FIRST} to ${LAST} on ${LOOPBACK}.`);
  }

  release(): void {
    for (const lock of this.#locks.splice(0)) lock.close();
  }
}

/** Whether the port accepts a connection and, given a greeting, sends something back. */
export function answers(host: string, port: number, greeting?: Uint8Array): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect({ host, port, timeout: 5000 });
    const finish = (answered: boolean): void => {
      socket.destroy();
      resolve(answered);
    };
    socket.on('connect', () => (greeting ? socket.write(greeting) : finish(true)));
    socket.on('data', () => finish(true));
    for (const event of ['error', 'close', 'timeout']) socket.on(event, () => finish(false));
  });
}
