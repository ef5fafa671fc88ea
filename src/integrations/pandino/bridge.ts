import { sleep } from '../../core/async/waiting.js';
import { type Bridge, type BridgeOptions, bridge as bridgeEvents } from '../../core/bridge/bridge.js';
import { BridgeOrigin } from '../../core/bridge/bridge-origin.js';
import { hasCode, wrapError } from '../../core/errors/messaging-error.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import { bridgePort } from '../../core/events/bridge-port.js';
import type { TopicEvent } from '../../core/events/event.js';
import { EventAdmin } from '../../core/events/event-admin.js';
import { type Bus, closable, extensionOf } from '../../core/extension.js';
import { BoundedSet } from '../../core/ids/bounded-set.js';
import { randomId } from '../../core/ids/random-id.js';
import { checkArgument, rule } from '../../core/options/check-options.js';
import { Framework, type PandinoContext, propertiesOf } from './framework.js';

const CONTEXT_RULE = rule.withMethods('getServiceReference', 'getService', 'registerService');
/** These events hold live services and bundles, and only the framework may announce them. */
const FRAMEWORK_TOPICS = 'pandino/framework/';
const BAD_TOPICS_KEPT = 1000;

/** Pandino delivers posted events from a timer. This one fires after it. */
const postedEventsArrive = (): Promise<void> => sleep(0);

/**
 * As `bridge` from `patchbus`, with a Pandino bundle context in place of the EventAdmin.
 *
 * @example
 * const running = await bridge(framework.getBundleContext(), bus, { outbound: ['orders/*'], inbound: ['devices/*'] });
 */
export async function bridge(context: PandinoContext, bus: Bus, options: BridgeOptions = {}): Promise<Bridge> {
  checkArgument('The bundle context of bridge()', context, CONTEXT_RULE);
  const extension = extensionOf(bus);
  const { reporter } = extension;
  const framework = new Framework(context);
  // An EventAdmin of our own sits between Pandino and the bus, so that routes, order and acknowledgement are those of any bridge.
  const events = new EventAdmin({ history: 0 });
  const bridgeOrigin = BridgeOrigin.of(events);
  const { statusTopics } = bridgeOrigin;
  /** The origin of events that another bridge brought in. They are posted only for the outbound routes to count. */
  const otherBridge = randomId();
  const badTopics = new BoundedSet(BAD_TOPICS_KEPT);
  let released: Promise<void> | undefined;
  events.on('error', (error) => reporter.report(error));
  const deliver = (event: TopicEvent): void => {
    if (!event.topic.startsWith(FRAMEWORK_TOPICS)) framework.deliver(event, extension);
    else {
      const text = `The event ${quote(event.topic)} is dropped: only Pandino may post under "${FRAMEWORK_TOPICS}".`;
      reporter.warn(`${text} Give its route another name with "to".`, { key: 'pandino framework topic', dropped: 1 });
    }
  };
  events.subscribe('#', (event) => deliver(event), {
    filter: ({ topic, origin }) => (origin === undefined ? statusTopics.has(topic) : origin !== otherBridge),
  });
  const unlisten = framework.listen((event, source) => {
    if (source === extension || (source && released)) return;
    const topic = String(event.getTopic());
    if (topic.startsWith(FRAMEWORK_TOPICS) || statusTopics.has(topic) || badTopics.has(topic)) return;
    try {
      if (source) {
        bridgeOrigin.latestSource = source;
        void bridgePort(events)?.deliver(topic, {}, otherBridge);
      } else events.postEvent(topic, propertiesOf(event));
    } catch (cause) {
      // Pandino allows any topic, so a bundle may well go on using it.
      if (hasCode(cause, 'INVALID_CHANNEL')) badTopics.add(topic);
      const what = `The Pandino event ${quote(topic)} cannot be bridged`;
      reporter.report(wrapError(what, cause), { key: `pandino ${topic}` });
    }
  });

  const release = (): Promise<void> =>
    (released ??= (async () => {
      removeFromBus();
      removeListener();
      try {
        await unlisten();
      } catch (cause) {
        // A bundle that has stopped has lost its services already.
        reporter.log('debug', `The bridge's Pandino handler was not unregistered: ${reasonOf(cause)}.`);
      }
      await events.close();
    })());
  const removeFromBus = extension.onDrain({
    busy: false,
    drained: () => postedEventsArrive().then(() => events.flush()),
  });
  const removeListener = bus.on('state', (state) => state === 'closed' && release());

  const running = await bridgeEvents(events, bus, options).catch(async (error) => {
    await release();
    throw error;
  });
  const handle = closable(async (closeOptions) => {
    await postedEventsArrive();
    await running.close(closeOptions);
    await release();
  });
  return {
    ...running,
    flush: () => postedEventsArrive().then(running.flush),
    ...handle,
  };
}
