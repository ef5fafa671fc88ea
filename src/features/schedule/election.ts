/**
 * Picks one node for each tick. When a tick falls due, every node sends a probe to an exclusive group, and repeats it
 * until it has seen a claim for that tick. The node that receives a probe is the group's active member: it publishes a
 * claim for its own latest tick, which all nodes receive. It runs the tick only if the first claim that it receives is
 * its own, so a successor that gets the same probes does not run it again. A probe holds no time, so stale and early
 * ones are harmless.
 */

import type { Delivery, Packet } from '../../core/adapter/contract.js';
import { Backoff } from '../../core/async/backoff.js';
import { Condition, settlesWithin } from '../../core/async/waiting.js';
import { INTERNAL_PREFIX } from '../../core/channels/names.js';
import { EMPTY_BODY } from '../../core/codecs/utf8.js';
import { hasCode } from '../../core/errors/messaging-error.js';
import { type BusExtension, type PacketConsumer, PRIVATE_HEADER, RELEASE_TIMEOUT } from '../../core/extension.js';
import { BoundedSet } from '../../core/ids/bounded-set.js';
import { randomId } from '../../core/ids/random-id.js';

const CLAIMS_KEPT = 10_000;
const PROBE_BACKOFF = new Backoff({ delay: 500, maxDelay: 30_000 });
/** The last level of each of the two channels. Nodes of every release share them. */
const PROBES = 'calls';
const CLAIMS = 'claims';

/** What an election tells its schedule. */
export interface Candidate {
  /** Some node has the tick: this one, if `won`. */
  decided(time: number, won: boolean): void;
  /** No claim for the tick came before the next was due. */
  undecided(time: number): void;
  failed(cause: unknown): void;
}

export class Election {
  readonly #extension: BusExtension;
  readonly #id: string;
  readonly #candidate: Candidate;
  readonly #node = randomId();
  readonly #claimed = new BoundedSet(CLAIMS_KEPT);
  /** This node's claims that have not come back. */
  readonly #claims = new Set<number>();
  readonly #settled = new Condition(() => this.#claims.size === 0);
  readonly #sending = new Set<string>();
  readonly #ended = new AbortController();
  #consumers: PacketConsumer[] = [];
  #prefix = '';
  /** The latest tick by this node's clock, until it is claimed. */
  #open: number | undefined;
  /** Whether it has claimed that since its last probe. */
  #claiming = false;
  #repeat: ReturnType<typeof setTimeout> | undefined;

  /** @param id The same on every node, and fit for a channel's level. */
  constructor(extension: BusExtension, id: string, candidate: Candidate) {
    this.#extension = extension;
    this.#id = id;
    this.#candidate = candidate;
  }

  async join(signal: AbortSignal): Promise<void> {
    await this.#extension.ready(signal);
    this.#extension.require('exclusive', "runOn: 'one'", 'Run the schedule in one process only');
    await this.#listen(`${INTERNAL_PREFIX}ticks/${this.#id}`, signal).catch((error) => {
      if (!hasCode(error, 'INVALID_CHANNEL')) throw error;
      // A gateway keeps its clients off the library's own channels.
      return this.#listen(`patchbus/ticks/${this.#id}`, signal);
    });
  }

  /** A tick that is still undecided is replaced by this one. */
  due(time: number): void {
    clearTimeout(this.#repeat);
    if (this.#open !== undefined) this.#candidate.undecided(this.#open);
    this.#open = this.#claimed.has(String(time)) ? undefined : time;
    if (this.#open === undefined) this.#candidate.decided(time, false);
    else this.#probe(1);
  }

  /** Waits for its own claims, which no other node would run. It never rejects. */
  async leave(): Promise<void> {
    clearTimeout(this.#repeat);
    this.#open = undefined;
    if (this.#extension.connected) await settlesWithin(this.#settled.wait(), RELEASE_TIMEOUT);
    this.#ended.abort();
  }

  /** Lets the next member become active. Follows `leave`, and never rejects. */
  async release(): Promise<void> {
    await Promise.all(this.#consumers.map((consumer) => settlesWithin(consumer.stop(false), RELEASE_TIMEOUT)));
    await Promise.all(this.#consumers.map((consumer) => consumer.close()));
  }

  async #listen(prefix: string, signal: AbortSignal): Promise<void> {
    const consume = (level: string, onPacket: (packet: Packet) => void, options = {}): PacketConsumer => {
      const pattern = `${prefix}/${level}`;
      const deliver = (delivery: Delivery): void => {
        delivery.ack();
        if (delivery.packet.channel === pattern) onPacket(delivery.packet);
      };
      return this.#extension.consumePackets({ role: 'subscriber', pattern, ...options }, { deliver });
    };
    this.#prefix = prefix;
    this.#consumers = [
      consume(CLAIMS, ({ headers }) => this.#onClaim(headers[PRIVATE_HEADER] ?? '')),
      consume(PROBES, () => this.#claim(), { group: `patchbus-ticks-${this.#id}`, exclusive: true }),
    ];
    // Claims first: a node must not become active before it can receive them.
    for (const consumer of this.#consumers) await consumer.open(signal);
  }

  #probe(count: number): void {
    // A claim of our own that has not come back may have been lost.
    this.#claiming = false;
    this.#repeat = setTimeout(() => this.#probe(count + 1), PROBE_BACKOFF.after(count));
    this.#send(PROBES, this.#node);
  }

  #claim(): void {
    const time = this.#open;
    if (time === undefined || this.#claiming || !this.#consumers[0]?.active) return;
    if (this.#claims.size >= CLAIMS_KEPT) this.#claims.clear();
    this.#claims.add(time);
    this.#claiming = true;
    this.#send(CLAIMS, `${time} ${this.#node}`);
  }

  #onClaim(claim: string): void {
    const [tick = '', node] = claim.split(' ');
    if (node === undefined || this.#claimed.has(tick) || this.#ended.signal.aborted) return;
    const time = Number(tick);
    this.#claimed.add(tick);
    if (time === this.#open) {
      clearTimeout(this.#repeat);
      this.#open = undefined;
    }
    this.#candidate.decided(time, node === this.#node);
    this.#claims.delete(time);
    this.#settled.check();
  }

  /** Sends nothing during an outage, so that nothing piles up: the probes after it start afresh. */
  #send(level: string, value: string): void {
    if (!this.#extension.connected || this.#sending.has(value)) return;
    const { signal } = this.#ended;
    const channel = `${this.#prefix}/${level}`;
    const headers = { [PRIVATE_HEADER]: value };
    this.#sending.add(value);
    this.#extension
      // One key, so that all nodes receive the claims in one order.
      .sendPacket({ kind: 'event', channel, body: EMPTY_BODY, headers, key: this.#id }, { signal })
      .catch((cause) => signal.aborted || this.#candidate.failed(cause))
      .finally(() => this.#sending.delete(value));
  }
}
