/** The interface that each benchmarked library implements, so that the same loops drive them all. */

export interface Payload {
  readonly seq: number;
  readonly [field: string]: unknown;
}

export interface RunConfig {
  readonly broker: 'mqtt' | 'amqp' | 'kafka' | 'websocket' | 'local';
  readonly url: string;
  /** A unique word for this run's channel, queue or topic. */
  readonly name: string;
  /** Whether the receiver is a group whose messages the broker keeps. */
  readonly durable: boolean;
}

/** A result that is a promise counts as in flight until it resolves. */
export type Publish = (data: Payload) => unknown;
export type SendRequest = (data: Payload) => Promise<Payload>;

/** A library under test. Sender and receiver each have a connection, which stays open until the process exits. */
export interface Contender {
  events?(config: RunConfig, receive: (data: Payload) => void): Promise<Publish>;
  /** The responder answers with the request's data. */
  requests?(config: RunConfig, inFlight: number): Promise<SendRequest>;
}

export const toJson = (data: Payload): Buffer => Buffer.from(JSON.stringify(data));
export const fromJson = (body: Buffer | null): Payload => JSON.parse(String(body));

/** Matches replies to pending requests and times them out, as a hand-written client would have to. */
export class Correlator {
  readonly #waiting = new Map<string, (data: Payload) => void>();
  #count = 0;

  request(send: (correlationId: string, failed: (error: unknown) => void) => void): Promise<Payload> {
    return new Promise((resolve, reject) => {
      const id = String(this.#count++);
      const timer = setTimeout(() => reject(new Error('A request timed out.')), 15_000);
      this.#waiting.set(id, (data) => {
        clearTimeout(timer);
        this.#waiting.delete(id);
        resolve(data);
      });
      send(id, (error) => error && reject(error));
    });
  }

  resolve(correlationId: unknown, body: Buffer | null): void {
    this.#waiting.get(String(correlationId))?.(fromJson(body));
  }
}
