import type { Attributes, Context, SpanContext, TextMapGetter } from '@opentelemetry/api';
import { type Bus, extensionOf, ORIGIN_HEADER, packetOf } from '../../core/extension.js';
import { parseBrokerUrl } from '../../core/options/broker-url.js';
import { Recorder, type Setup } from './recorder.js';
import { DELIVERING } from './trace-events.js';

type Headers = Readonly<Record<string, string>>;

/** A context key for the node that the message being handled came from, if it came over a bridge. */
const ORIGIN = Symbol('patchbus: origin of the message');

const SYSTEMS: readonly (readonly [RegExp, string])[] = [
  [/^mqtt/, 'mqtt'],
  [/^amqps?$/, 'rabbitmq'],
  [/^amqp1s?$/, 'amqp'],
  [/^kafkas?$/, 'kafka'],
  [/^wss?$/, 'websocket'],
];

/** Propagators ask in lower case, and a third-party client may write `Traceparent`. */
const getter: TextMapGetter<Headers> = {
  keys: Object.keys,
  get: (headers, name) => headers[name] ?? Object.entries(headers).find(([key]) => key.toLowerCase() === name)?.[1],
};

/** Adds the middleware that records a bus's messages and carries their context in headers. Returns the remover. */
export function traceBus(bus: Bus, setup: Setup): () => void {
  const extension = extensionOf(bus);
  const { api, destinations } = setup;
  const propagator = setup.propagator ?? api.propagation;
  const recorder = new Recorder(setup, brokerAttributes(extension.adapter.url, setup.system));
  const counted = new WeakSet<object>();

  // Never from the active context: a socket's callbacks have that of whoever opened it.
  const carriedBy = (headers: Headers): Context => propagator.extract(api.ROOT_CONTEXT, headers, getter);

  const ancestry = (headers: Headers): { parent: Context; link?: SpanContext | undefined } => {
    let active = api.context.active();
    const origin = headers[ORIGIN_HEADER];
    // From the bridge of an EventAdmin that is not instrumented, whose queue runs in some earlier poster's context.
    if (origin !== undefined && !active.getValue(DELIVERING) && active.getValue(ORIGIN) !== origin) {
      active = api.ROOT_CONTEXT;
    }
    const carried = carriedBy(headers);
    const [given, current] = [api.trace.getSpanContext(carried), api.trace.getSpanContext(active)];
    // A message that is passed on with its headers stays in its own trace.
    return given && given.traceId !== current?.traceId ? { parent: carried, link: current } : { parent: active };
  };

  const inject = (context: Context, headers: Record<string, string>): void => {
    const fresh: Record<string, string> = {};
    propagator.inject(context, fresh, api.defaultTextMapSetter);
    for (const name of Object.keys(headers)) if (Object.hasOwn(fresh, name.toLowerCase())) delete headers[name];
    Object.assign(headers, fresh);
  };

  return bus.use({
    outgoing({ kind, channel, template, headers, id }, next) {
      const isReply = kind === 'reply';
      const details = {
        'messaging.client.id': extension.clientId,
        'messaging.message.id': id,
        ...(isReply && { 'messaging.destination.temporary': true, 'messaging.destination.anonymous': true }),
      };
      const destination = isReply ? undefined : destinations.of(channel, template);
      const name = kind === 'event' ? 'publish' : kind;
      return recorder.record({ type: 'send', name, destination, details, ...ancestry(headers) }, (context) => {
        if (extension.capabilities.headers) inject(context, headers);
        return next();
      });
    },

    incoming(message, next, { kind, pattern, template, group }) {
      const packet = packetOf(message);
      const repeat = counted.has(packet);
      counted.add(packet);
      const parent = carriedBy(message.headers).setValue(ORIGIN, message.headers[ORIGIN_HEADER]);
      const details = {
        'messaging.client.id': extension.clientId,
        'messaging.message.id': message.id,
        'messaging.message.conversation_id': message.correlationId,
        'messaging.message.body.size': packet.body.byteLength,
        'patchbus.attempt': message.attempt,
      };
      const type = kind === 'reply' ? 'receive' : 'process';
      const destination = destinations.of(message.channel, template, pattern);
      const creation = api.trace.getSpanContext(parent);
      return recorder.record({ type, name: type, destination, group, parent, link: creation, details, repeat }, next);
    },
  });
}

function brokerAttributes(url: string, system: string | undefined): Attributes {
  let scheme = 'patchbus';
  let server: { host: string; port: number | undefined } | undefined;
  try {
    const parsed = parseBrokerUrl(url);
    scheme = parsed.scheme;
    server = scheme === 'memory' ? undefined : parsed.hosts[0];
  } catch {
    // A user's own adapter may describe its broker in any way.
  }
  return {
    'messaging.system': system ?? SYSTEMS.find(([schemes]) => schemes.test(scheme))?.[1] ?? scheme,
    ...(server && { 'server.address': server.host }),
    ...(server?.port !== undefined && { 'server.port': server.port }),
  };
}
