import { MessagingError } from '../../core/errors/messaging-error.js';
import { quote } from '../../core/errors/text.js';

/** One level of a channel on any broker, with no wildcard. */
const ONE_LEVEL = /^[^/.+*#]+$/;

/** Names that the language looks up by itself: a proxy that answered `then` would be taken for a promise. */
export function isReserved(name: string): boolean {
  return name in Object.prototype || name === 'then' || name === 'toJSON';
}

export function checkMethodName(name: string): void {
  if (ONE_LEVEL.test(name) && !isReserved(name)) return;
  const why = isReserved(name)
    ? 'JavaScript gives that name a meaning of its own'
    : 'it must be one level of a channel';
  throw new MessagingError('INVALID_OPTION', `${quote(name)} cannot be a remote method: ${why}. Rename it.`);
}

/** The names that may be called: those listed, or else the service's own. Throws if there is none. */
export function callableMethods(service: object, listed: readonly string[] | undefined): Set<string> {
  for (const name of listed ?? []) {
    checkMethodName(name);
    if (typeof Reflect.get(service, name) === 'function') continue;
    throw new MessagingError('INVALID_OPTION', `"methods" lists ${quote(name)}, which is no method of the service.`);
  }
  const names = new Set(listed ?? ownMethods(service));
  if (names.size > 0) return names;
  throw new MessagingError('INVALID_OPTION', 'The service has no method to expose. List inherited ones in "methods".');
}

/** Not those of base classes, or a service that extends `EventEmitter` would offer `emit` to every caller. */
function ownMethods(service: object): string[] {
  const descriptors = {
    ...Object.getOwnPropertyDescriptors(Object.getPrototypeOf(service) ?? {}),
    ...Object.getOwnPropertyDescriptors(service),
  };
  return Object.keys(descriptors).filter(
    (name) =>
      typeof descriptors[name]?.value === 'function' && ONE_LEVEL.test(name) && name[0] !== '_' && !isReserved(name),
  );
}
