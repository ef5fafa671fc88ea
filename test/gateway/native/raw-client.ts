/** A client written from docs/gateway-protocol.md alone, on `ws`, with no patchbus code. */
import { once } from 'node:events';
import { expect, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';

export function binaryFrame(head, body = '') {
  const json = Buffer.from(JSON.stringify(head));
  const length = Buffer.alloc(4);
  length.writeUInt32BE(json.length);
  return Buffer.concat([length, json, Buffer.from(body)]);
}

export class RawClient {
  /** Every frame so far: its head, with the bytes after it as `body`. */
  frames = [];
  #ref = 0;

  static async open(url, options = {}) {
    const client = new RawClient(new WebSocket(url, 'patchbus.v1', options));
    await once(client.ws, 'open');
    return client;
  }

  static async connect(url, hello = {}, options = {}) {
    const client = await RawClient.open(url, options);
    client.send({ type: 'hello', ...hello });
    client.welcome = await client.frame({ type: 'welcome' });
    return client;
  }

  constructor(ws) {
    this.ws = ws;
    this.closed = new Promise((resolve) => ws.on('close', (code, reason) => resolve({ code, reason: String(reason) })));
    ws.on('error', () => {});
    ws.on('message', (data, isBinary) => {
      const end = isBinary ? 4 + data.readUInt32BE(0) : data.length;
      this.frames.push({ ...JSON.parse(data.subarray(isBinary ? 4 : 0, end)), body: data.subarray(end) });
    });
    onTestFinished(() => ws.terminate());
  }

  send(head, body) {
    this.ws.send(body === undefined ? JSON.stringify(head) : binaryFrame(head, body));
  }

  /** Resolves with the `ok` or `error` frame. */
  async call(head, body) {
    const ref = ++this.#ref;
    this.send({ ...head, ref }, body);
    const { body: _none, ...answer } = await this.frame({ ref });
    return answer;
  }

  /** Starts a consumer, and resolves with its number. */
  async consume(fields) {
    const answer = await this.call({ type: 'consume', ...fields });
    expect(answer).toEqual({ type: 'ok', ref: answer.ref });
    return answer.ref;
  }

  matching(fields) {
    return this.frames.filter((frame) => Object.entries(fields).every(([name, value]) => frame[name] === value));
  }

  /** Waits for the frame with these fields, or for the one at `index` among them. */
  async frame(fields, index = 0) {
    while (this.matching(fields).length <= index) {
      const failure = await Promise.race([once(this.ws, 'message').then(() => undefined), this.closed]);
      if (failure && this.matching(fields).length <= index) throw new Error(`Closed: ${JSON.stringify(failure)}`);
    }
    return this.matching(fields)[index];
  }
}

/** The HTTP status with which the server answers an upgrade. */
export async function upgradeStatus(url, protocols = ['patchbus.v1'], options = {}) {
  const ws = new WebSocket(url, protocols, options).on('error', () => {});
  const status = await new Promise((resolve) => {
    ws.on('open', () => resolve(101));
    ws.on('unexpected-response', (_request, response) => resolve(response.statusCode));
  });
  ws.terminate();
  return status;
}
