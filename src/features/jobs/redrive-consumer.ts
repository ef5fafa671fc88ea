import type { Delivery } from '../../core/adapter/contract.js';
import { onAbort } from '../../core/async/waiting.js';
import type { Bus } from '../../core/bus/bus.js';
import { type DeliverySink, ReconnectingConsumer } from '../../core/bus/connection/reconnecting-consumer.js';
import type { BusContext } from '../../core/bus/context.js';
import type { ConsumerRunner } from '../../core/bus/subscribe/consumer-runner.js';
import { InFlightMessage } from '../../core/bus/subscribe/in-flight-message.js';
import { membersOf, type Subscriber } from '../../core/bus/subscribe/subscriber.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import { coreFor, fromReturn, returnChannel } from './redrive-format.js';

const RECHECK_INTERVAL = 1000;

const lanes = new WeakMap<Subscriber, Promise<void>>();

/**
 * Makes this bus's open subscriptions in `group` take what `redrive` hands back, now or earlier, until they close.
 * It costs each of them one more queue on the broker, which is why a group does not do it unasked.
 *
 * @example
 * await bus.subscribe('jobs/mail', send, { group: 'mailers' });
 * await acceptRedrives(bus, 'mailers');
 */
export async function acceptRedrives(bus: Bus, group: string): Promise<void> {
  const core = await coreFor('acceptRedrives()', bus, group);
  if (membersOf(core, group).length === 0) {
    const text = `This bus has no subscription in the group ${quote(group)}. Subscribe before acceptRedrives().`;
    throw new MessagingError('INVALID_OPTION', text);
  }
  await openLanes(core, group);
}

/** Gives a lane to each member on this bus that has none. */
export async function openLanes(core: BusContext, group: string): Promise<void> {
  const opening = membersOf(core, group).map((member) => {
    const opened = lanes.get(member) ?? new ReturnLane(core, group, member).open();
    lanes.set(member, opened);
    opened.catch(() => lanes.delete(member));
    return opened;
  });
  await Promise.all(opening);
}

/** Feeds returned letters into a subscription's own queue, so that its concurrency, retry and dead letters hold. */
class ReturnLane implements DeliverySink {
  readonly #core: BusContext;
  readonly #runner: ConsumerRunner;
  readonly #feed: ReconnectingConsumer;
  /** Those whose turn has not come. */
  readonly #queued = new Set<Delivery>();
  #consumerSignal = new AbortController();
  #recheck: ReturnType<typeof setTimeout> | undefined;

  constructor(core: BusContext, group: string, member: Subscriber) {
    const { spec } = member.runner;
    const pattern = returnChannel(core, group, spec.pattern);
    this.#core = core;
    this.#runner = member.runner;
    this.#feed = new ReconnectingConsumer(core, { ...spec, pattern, from: 'latest', memo: {} }, this);
    member.onStart = ({ delivery }) => this.#queued.delete(delivery);
  }

  async open(): Promise<void> {
    const { drainables } = this.#core;
    const { leaving } = this.#runner;
    // A subscription that closes meanwhile needs no lane.
    await this.#feed.open(leaving).catch((error) => leaving.aborted || Promise.reject(error));
    onAbort(leaving, () => void this.#feed.stop(false));
    const closed = this.#runner.closed.then(async () => {
      this.interrupted(new MessagingError('CLOSED', 'The subscription was closed.'));
      await this.#feed.close();
      drainables.delete(backlog);
    });
    // The bus must not disconnect before the broker has the lane's acknowledgements.
    const backlog = { busy: false, drained: () => closed };
    drainables.add(backlog);
  }

  deliver(delivery: Delivery): void {
    const packet = fromReturn(delivery.packet);
    if (!packet) {
      const text = `Dropped a message on ${quote(delivery.packet.channel)}, where only redrive() may publish.`;
      this.#core.reporter.report(new MessagingError('DECODE', text));
      delivery.ack();
      return;
    }
    const { redeliveries, native } = delivery;
    const requeue = delivery.requeue && (() => delivery.requeue?.());
    this.#offer({ packet, redeliveries, native, ack: () => delivery.ack(), ...(requeue && { requeue }) });
  }

  interrupted(error: MessagingError): void {
    clearTimeout(this.#recheck);
    this.#recheck = undefined;
    this.#queued.clear();
    this.#consumerSignal.abort(error);
    this.#consumerSignal = new AbortController();
  }

  #offer(delivery: Delivery): void {
    if (this.#runner.leaving.aborted) return;
    this.#queued.add(delivery);
    this.#runner.repeat(new InFlightMessage(delivery, this.#consumerSignal.signal, 0, delivery.redeliveries ?? 0));
    this.#watch();
  }

  /** A subscription that loses its own consumer empties its queue, ours included, and the broker would not resend ours. */
  #watch(): void {
    if (this.#queued.size === 0) return;
    this.#recheck ??= setTimeout(() => {
      this.#recheck = undefined;
      if (this.#runner.status().waiting > 0) this.#watch();
      else for (const delivery of [...this.#queued]) this.#offer(delivery);
    }, RECHECK_INTERVAL);
  }
}
