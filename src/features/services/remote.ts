import { checkChannel } from '../../core/channels/names.js';
import { type Bus, extensionOf, type RequestOptions, requestRules } from '../../core/extension.js';
import { checkOptions, type Rules } from '../../core/options/check-options.js';
import { Call } from './call.js';
import { checkMethodName, isReserved } from './methods.js';

/** The options of {@link remote}, which hold for each call through that proxy. */
export type RemoteOptions = Pick<RequestOptions, 'timeout' | 'signal' | 'headers' | 'key'>;

type Reserved = keyof typeof Object.prototype | 'then' | 'toJSON';

type Result<Value> = 0 extends 1 & Value
  ? Promise<Value>
  : [Value] extends [never]
    ? Promise<never>
    : [Value] extends [AsyncIterable<infer Item>]
      ? AsyncIterable<Item>
      : Promise<Value>;

/** A service as its callers see it: only its methods, each returning a promise or, if it streams, an async iterable. */
export type Remote<Service> = {
  readonly [Name in Exclude<keyof Service & string, Reserved> as Service[Name] extends (...args: never[]) => unknown
    ? Name
    : never]: Service[Name] extends (...args: infer Args) => infer Value
    ? (...args: Args) => Result<Awaited<Value>>
    : never;
};

const { timeout, signal, headers, key } = requestRules;
const RULES: Rules<RemoteOptions> = { timeout, signal, headers, key };

/**
 * A proxy whose methods call the service that is exposed as `name`. It holds nothing open, so make another wherever a
 * call needs a `timeout` or `signal` of its own.
 *
 * @example
 * const sum = await remote<Calculator>(bus, 'calc').add(1, 2);
 */
export function remote<Service extends object = Record<string, (...args: unknown[]) => unknown>>(
  bus: Bus,
  name: string,
  options: RemoteOptions = {},
): Remote<Service> {
  extensionOf(bus);
  checkChannel(name);
  checkOptions('remote()', options, RULES);
  return new Proxy(Object.freeze({}) as Remote<Service>, {
    get(target, method) {
      if (typeof method === 'symbol' || isReserved(method)) return Reflect.get(target, method);
      return (...args: unknown[]) => {
        checkMethodName(method);
        // JSON has no `undefined`; left out, the parameter takes its default as it would in a local call.
        const given = args.slice(0, args.findLastIndex((arg) => arg !== undefined) + 1);
        return new Call(bus, `${name}/${method}`, given, options);
      };
    },
  });
}
