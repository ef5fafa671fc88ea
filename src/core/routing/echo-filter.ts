import type { Packet } from '../adapter/contract.js';
import { matches } from '../channels/matcher.js';
import type { BusExtension } from '../extension.js';
import { fingerprint } from '../ids/fingerprint.js';

/** How many echoes one subscription may expect. Beyond that, the oldest is forgotten. */
const MAX_EXPECTED = 100_000;

/** The messages from this process that one subscription is about to receive, each with the value recorded for it. */
export class ExpectedEchoes<Value> {
  readonly extension: BusExtension;
  readonly pattern: string;
  readonly #byHash = new Map<string, Value[]>();

  constructor(extension: BusExtension, pattern: string) {
    this.extension = extension;
    this.pattern = pattern;
  }

  expect(hash: string, value: Value): void {
    const values = this.#byHash.get(hash) ?? [];
    if (values.length < MAX_EXPECTED) values.push(value);
    this.#byHash.set(hash, values);
    if (this.#byHash.size > MAX_EXPECTED) this.#byHash.delete(this.#byHash.keys().next().value as string);
  }

  take(hash: string): Value | undefined {
    const values = this.#byHash.get(hash);
    const value = values?.shift();
    if (values?.length === 0) this.#byHash.delete(hash);
    return value;
  }

  /** The value recorded for this message, if it was sent from this process. */
  recognise(channel: string, body: Uint8Array): Value | undefined {
    return this.#byHash.size === 0 ? undefined : this.take(fingerprint(channel, body));
  }
}

/**
 * Prevents loops on a broker without headers, where a message cannot say where it has been. The subscriptions in this
 * process recognise what it has sent by channel and body instead.
 */
export class EchoFilter<Value> {
  readonly subscriptions = new Set<ExpectedEchoes<Value>>();

  /** Call it in the tick in which the packet is sent. The record is dropped if `sent` rejects. */
  record(sender: BusExtension, { channel, body }: Packet, value: Value, sent: Promise<unknown>): void {
    for (const echoes of this.subscriptions) {
      const { extension: receiver, pattern } = echoes;
      if (receiver.capabilities.headers && sender.capabilities.headers) continue;
      if (receiver.adapter.url !== sender.adapter.url || receiver.adapter.scope !== sender.adapter.scope) continue;
      if (!matches(pattern, channel)) continue;
      const hash = fingerprint(channel, body);
      echoes.expect(hash, value);
      sent.catch(() => echoes.take(hash));
    }
  }
}
