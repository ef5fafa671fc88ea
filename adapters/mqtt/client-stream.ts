import { Duplex } from 'node:stream';

/**
 * The stream that MQTT.js gets in place of the socket. It reads only the packets that our own reader passes on.
 * Writes and corks go straight to the socket: with a buffer here, our own packets could overtake the client's.
 */
export class ClientStream extends Duplex {
  readonly #socket: Duplex;
  #onRead: (() => void) | undefined;

  constructor(socket: Duplex) {
    super();
    this.#socket = socket
      .on('drain', () => this.emit('drain'))
      .on('error', (error) => this.destroy(error))
      .on('close', () => this.destroy());
  }

  /** Gives MQTT.js a whole packet, and calls `done` when it can take another. */
  forward(packet: Buffer, done: () => void): void {
    if (this.push(packet)) process.nextTick(done);
    else this.#onRead = done;
  }

  override write(chunk: Uint8Array | string): boolean {
    return this.#socket.write(chunk);
  }

  override cork(): void {
    this.#socket.cork();
  }

  override uncork(): void {
    this.#socket.uncork();
  }

  override _read(): void {
    if (this.#onRead) process.nextTick(this.#onRead);
    this.#onRead = undefined;
  }

  override _final(done: () => void): void {
    this.#socket.end(done);
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#socket.destroy();
    done(error);
  }
}
