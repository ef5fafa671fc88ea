import { sleep } from '../../core/async/waiting.js';
import { type Bridge, type BridgeOptions, bridge as bridgeEvents } from '../../core/bridge/bridge.js';
import { BridgeOrigin } from '../../core/bridge/bridge-origin.js';
import type { Bus } from '../../core/bus/bus.js';
import { MessageBus } from '../../core/bus/message-bus.js';
import { closeRules } from '../../core/bus/option-rules.js';
import type { CloseOptions } from '../../core/bus/options.js';
import { codeOf, hasCode, MessagingError } from '../../core/errors/messaging-error.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import { EventAdmin } from '../../core/events/event-admin.js';
import { BoundedSet } from '../../core/ids/bounded-set.js';
import { checkArgument, checkOptions, rule } from '../../core/options/check-options.js';
import { Framework, type PandinoContext, propertiesOf } from './framework.js';

const CONTEXT_RULE = rule.withMethods('getServiceReference', 'getService', 'registerService');
/** These events hold live services and bundles, and only the framework may announce them. */
const FRAMEWORK_TOPICS = 'pandino/framework/';
const BAD_TOPICS_KEPT = 1000;

/** Pandino hands out posted events from a timer, which this one follows. */
const postedEventsArrive = (): Promise<void> => sleep(0);

/**
 * As `bridge` from `patchbus`, with a Pandino bundle context in place of the EventAdmin.
 *
 * @example
 * const link = await bridge(framework.getBundleContext(), bus, { outbound: ['orders/*'], inbound: ['devices/*'] });
 */
export async function bridge(context: PandinoContext, bus: Bus, options: BridgeOptions = {}): Promise<Bridge> {
  checkArgument('The bundle context of bridge()', context, CONTEXT_RULE);
  const { reporter, drainables } = MessageBus.coreOf(bus);
  const framework = new Framework(context);
  // An EventAdmin of our own stands between, so that routes, order and acknowledgement are those of any bridge.
  const events = new EventAdmin({ history: 0 });
  const { statusTopics } = BridgeOrigin.of(events);
  const badTopics = new BoundedSet(BAD_TOPICS_KEPT);
  events.on('error', (error) => reporter.report(error));
  events.subscribe('#', (event) => framework.deliver(event), {
    filter: ({ topic, origin }) =>
      !topic.startsWith(FRAMEWORK_TOPICS) && (origin !== undefined || statusTopics.has(topic)),
  });
  const unlisten = framework.listen((event) => {
    const topic = String(event.getTopic());
    if (topic.startsWith(FRAMEWORK_TOPICS) || statusTopics.has(topic) || badTopics.has(topic)) return;
    try {
      events.postEvent(topic, propertiesOf(event));
    } catch (cause) {
      // Pandino allows any topic, so a bundle may well go on using it.
      if (hasCode(cause, 'INVALID_CHANNEL')) badTopics.add(topic);
      const text = `The Pandino event ${quote(topic)} cannot be bridged: ${reasonOf(cause)}.`;
      reporter.report(new MessagingError(codeOf(cause), text, { cause }));
    }
  });

  let released: Promise<void> | undefined;
  const release = (): Promise<void> =>
    (released ??= (async () => {
      drainables.delete(backlog);
      forgetBus();
      try {
        await unlisten();
      } catch (cause) {
        // A bundle that has stopped has lost its services already.
        reporter.log('debug', `The bridge's Pandino handler was not unregistered: ${reasonOf(cause)}.`);
      }
      await events.close();
    })());
  const backlog = { busy: false, drained: () => postedEventsArrive().then(() => events.flush()) };
  const forgetBus = bus.on('state', (state) => state === 'closed' && release());
  drainables.add(backlog);

  const link = await bridgeEvents(events, bus, options).catch(async (error) => {
    await release();
    throw error;
  });
  const close = async (closeOptions?: CloseOptions): Promise<void> => {
    checkOptions('close()', closeOptions, closeRules);
    await postedEventsArrive();
    await link.close(closeOptions);
    await release();
  };
  return { ...link, flush: () => postedEventsArrive().then(link.flush), close, [Symbol.asyncDispose]: () => close() };
}
