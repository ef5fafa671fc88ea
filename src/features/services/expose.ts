import { checkChannel } from '../../core/channels/names.js';
import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';
import type { Bus, Message, RespondOptions, Subscription } from '../../core/extension.js';
import { extensionOf, respondRules } from '../../core/extension.js';
import { checkArgument, checkOptions, type Rules, rule } from '../../core/options/check-options.js';
import { callableMethods } from './methods.js';

type MethodName<Service> = {
  [Name in keyof Service & string]: Service[Name] extends (...args: never[]) => unknown ? Name : never;
}[keyof Service & string];

/** The options of {@link expose}. `concurrency` counts the calls of all methods together. */
export interface ExposeOptions<Service = Record<string, () => unknown>> extends Omit<RespondOptions, 'broadcast'> {
  /** Default: those of the object and of its class, without inherited ones and those that start with `_`. */
  methods?: readonly MethodName<Service>[];
}

const RULES: Rules<ExposeOptions> = {
  methods: {
    expected: 'an array of names',
    accepts: (value) => Array.isArray(value) && value.every(rule.text.accepts),
  },
  concurrency: respondRules.concurrency,
  signal: rule.signal,
};

let current: Message | undefined;

/**
 * The request that an exposed method is answering, with its `signal` and `headers`. Call it before the method's first
 * `await` or `yield`; later, and in a local call, it returns `undefined`.
 *
 * @example
 * async download(url: string) {
 *   const response = await fetch(url, { signal: currentCall()?.signal });
 * }
 */
export function currentCall(): Message | undefined {
  return current;
}

/**
 * Answers `<name>/<method>` with that method of `service`; the request is the arguments, as a JSON array. Instances
 * under one name share the calls.
 *
 * @example
 * await expose(bus, 'calc', new Calculator());
 */
export async function expose<Service extends object>(
  bus: Bus,
  name: string,
  service: Service,
  options: ExposeOptions<NoInfer<Service>> = {},
): Promise<Subscription> {
  extensionOf(bus);
  checkChannel(name);
  checkArgument('The service of expose()', service, rule.object);
  checkOptions('expose()', options, RULES);
  const { methods, ...respond } = options;
  const callable = callableMethods(service, methods);

  const answer = async (request: Message): Promise<unknown> => {
    const method = request.channel.slice(request.channel.lastIndexOf('/') + 1);
    if (!callable.has(method)) {
      // An event that merely shares the service's prefix is no call.
      if (request.replyTo === undefined) return undefined;
      throw new MessagingError('UNSUPPORTED', `The service ${quote(name)} exposes no method ${quote(method)}.`);
    }
    const args = argumentsOf(request);
    const call = Reflect.get(service, method) as () => unknown;
    const result = await during(request, () => Reflect.apply(call, service, args));
    return isAsyncIterable(result) ? streamDuring(request, result) : result;
  };
  // One responder for all methods, since each costs a queue, a consumer group or a connection.
  return bus.respond(`${name}/+`, answer, respond);
}

function argumentsOf(request: Message): unknown[] {
  if (request.body.length === 0) return [];
  const args = request.data ?? [];
  if (Array.isArray(args)) return args;
  const text = `The arguments for ${quote(request.channel)} must be a JSON array, such as [1, 2].`;
  throw new MessagingError('VALIDATION', text);
}

function during<T>(request: Message, work: () => T): T {
  const outer = current;
  current = request;
  try {
    return work();
  } finally {
    current = outer;
  }
}

function isAsyncIterable(value: unknown): value is AsyncIterable<unknown> {
  return typeof (value as Partial<AsyncIterable<unknown>> | undefined)?.[Symbol.asyncIterator] === 'function';
}

/** A generator's body starts only at the first `next`. */
function streamDuring(request: Message, values: AsyncIterable<unknown>): AsyncIterable<unknown> {
  const iterator = values[Symbol.asyncIterator]();
  return {
    [Symbol.asyncIterator]: () => ({
      next: () => during(request, () => iterator.next()),
      return: async () => (await iterator.return?.()) ?? { done: true, value: undefined },
    }),
  };
}
