/**
 * Picks one node for each tick. Every node sends a call to an exclusive group when a tick falls due, and again until it
 * has seen a claim for it. Whoever gets a call is the active member, and claims its own latest tick on a channel that
 * all nodes hear. It runs the tick only if the first claim that it hears is its own: so a successor, which is given
 * the same calls, does not run it again. A call says nothing about time, which makes stale and early ones harmless.
 */
import type { Delivery } from '../../core/adapter/contract.js';
import { Condition, settlesWithin } from '../../core/async/waiting.js';
import { RELEASE_TIMEOUT } from '../../core/bus/connection/reconnecting-connection.js';
import { defaultConsumerSpec, ReconnectingConsumer } from '../../core/bus/connection/reconnecting-consumer.js';
import type { BusContext } from '../../core/bus/context.js';
import { PRIVATE_HEADER } from '../../core/bus/subscribe/subscriber.js';
import { INTERNAL_PREFIX } from '../../core/channels/names.js';
import { EMPTY_BODY } from '../../core/codecs/utf8.js';
import { hasCode } from '../../core/errors/messaging-error.js';
import { BoundedSet } from '../../core/ids/bounded-set.js';
import { randomId } from '../../core/ids/random-id.js';

const CLAIMS_KEPT = 10_000;
const FIRST_REPEAT = 500;
const LONGEST_REPEAT = 30_000;

/** What an election tells its schedule. */
export interface Candidate {
  /** Some node has the tick: this one, if `won`. */
  decided(time: number, won: boolean): void;
  failed(cause: unknown): void;
}

export class Election {
  readonly #core: BusContext;
  readonly #id: string;
  readonly #candidate: Candidate;
  readonly #node = randomId();
  readonly #claimed = new BoundedSet(CLAIMS_KEPT);
  /** This node's claims that have not come back. */
  readonly #claims = new Set<number>();
  readonly #settled = new Condition(() => this.#claims.size === 0);
  readonly #sending = new Set<string>();
  readonly #ended = new AbortController();
  #feeds: ReconnectingConsumer[] = [];
  #prefix = '';
  /** The latest tick by this node's clock, until it is claimed. */
  #open: number | undefined;
  /** Whether it has claimed that since its last call. */
  #claiming = false;
  #repeat: ReturnType<typeof setTimeout> | undefined;

  /** @param id The same on every node, and fit for a channel's level. */
  constructor(core: BusContext, id: string, candidate: Candidate) {
    this.#core = core;
    this.#id = id;
    this.#candidate = candidate;
  }

  async join(signal: AbortSignal): Promise<void> {
    const { connection } = this.#core;
    if (!connection.hasConnected) await this.#core.ready(signal);
    connection.require('exclusive', "runOn: 'one'", 'Run the schedule in one process only');
    await this.#listen(`${INTERNAL_PREFIX}ticks/${this.#id}`, signal).catch((error) => {
      if (!hasCode(error, 'INVALID_CHANNEL')) throw error;
      // A gateway keeps its clients off the library's own channels.
      return this.#listen(`patchbus/ticks/${this.#id}`, signal);
    });
  }

  /** A tick that is still undecided gives way to this one. */
  due(time: number): void {
    clearTimeout(this.#repeat);
    this.#open = this.#claimed.has(String(time)) ? undefined : time;
    if (this.#open === undefined) this.#candidate.decided(time, false);
    else this.#call(FIRST_REPEAT);
  }

  /** Waits for its own claims, which no other node would run. It never rejects. */
  async leave(): Promise<void> {
    clearTimeout(this.#repeat);
    this.#open = undefined;
    if (this.#core.connection.current) await settlesWithin(this.#settled.wait(), RELEASE_TIMEOUT);
    this.#ended.abort();
  }

  /** Lets the next member become active. Follows `leave`, and never rejects. */
  async release(): Promise<void> {
    await Promise.all(this.#feeds.map((feed) => settlesWithin(feed.stop(false), RELEASE_TIMEOUT)));
    await Promise.all(this.#feeds.map((feed) => feed.close()));
  }

  async #listen(prefix: string, signal: AbortSignal): Promise<void> {
    const claims = defaultConsumerSpec('subscriber', `${prefix}/claims`);
    const calls = {
      ...defaultConsumerSpec('subscriber', `${prefix}/calls`),
      group: `patchbus-ticks-${this.#id}`,
      exclusive: true,
    };
    this.#prefix = prefix;
    this.#feeds = [claims, calls].map((spec) => {
      const deliver = (delivery: Delivery): void => {
        delivery.ack();
        if (delivery.packet.channel !== spec.pattern) return;
        if (spec === calls) this.#claim();
        else this.#hear(delivery.packet.headers[PRIVATE_HEADER] ?? '');
      };
      return new ReconnectingConsumer(this.#core, spec, { deliver, interrupted: () => {} });
    });
    // Claims first: a node must not become active while it is deaf to them.
    for (const feed of this.#feeds) await feed.open(signal);
  }

  #call(delay: number): void {
    // A claim of our own that is still out may have been lost.
    this.#claiming = false;
    this.#repeat = setTimeout(() => this.#call(Math.min(2 * delay, LONGEST_REPEAT)), delay);
    this.#send('calls', this.#node);
  }

  #claim(): void {
    const time = this.#open;
    if (time === undefined || this.#claiming || !this.#feeds[0]?.active) return;
    if (this.#claims.size >= CLAIMS_KEPT) this.#claims.clear();
    this.#claims.add(time);
    this.#claiming = true;
    this.#send('claims', `${time} ${this.#node}`);
  }

  #hear(claim: string): void {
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

  /** Nothing piles up during an outage: the calls that follow it start afresh. */
  #send(level: 'calls' | 'claims', label: string): void {
    const { connection, sendQueue } = this.#core;
    if (!connection.current || this.#sending.has(label)) return;
    const { signal } = this.#ended;
    const channel = `${this.#prefix}/${level}`;
    const headers = { [PRIVATE_HEADER]: label };
    this.#sending.add(label);
    sendQueue
      // One key, so that all nodes hear the claims in one order.
      .send({ kind: 'event', channel, body: EMPTY_BODY, headers, key: this.#id, confirm: true }, undefined, signal)
      .catch((cause) => signal.aborted || this.#candidate.failed(cause))
      .finally(() => this.#sending.delete(label));
  }
}
