import type { IncomingMessage } from 'node:http';
import { isPromiseLike } from '../../core/async/waiting.js';
import { MessagingError, wrapError } from '../../core/errors/messaging-error.js';
import type { Reporter } from '../../core/errors/reporter.js';
import { quote, reasonOf } from '../../core/errors/text.js';
import type { AccessRequest, GatewayRequest, Settings } from '../options.js';

/** Calls `authenticate` and `authorize`. A hook that throws or times out counts as a refusal, and is reported. */
export class Hooks {
  readonly #settings: Settings;
  readonly #reporter: Reporter;

  constructor(settings: Settings, reporter: Reporter) {
    this.#settings = settings;
    this.#reporter = reporter;
  }

  /** Resolves with `{ user }`, or with `undefined` if the client is refused. It never rejects. */
  async authenticate(incoming: IncomingMessage): Promise<{ user: unknown } | undefined> {
    const { authenticate } = this.#settings;
    if (!authenticate) return { user: undefined };
    const request = withCredentials(incoming);
    const secrets = [request.headers.authorization, request.token, request.password];
    const redact = (text: string): string =>
      secrets.reduce<string>((rest, one) => (one ? rest.replaceAll(one, '…') : rest), text);
    const user = await this.#call(
      () => authenticate(request),
      (cause) => {
        const reason = reasonOf(cause instanceof Error ? redact(String(cause.message)) : redact(reasonOf(cause)));
        // The hook's own error is passed on only if it does not quote the secret.
        const options = reason === reasonOf(cause) ? { cause } : undefined;
        return new MessagingError('AUTH', `"authenticate" failed, so a client was refused: ${reason}.`, options);
      },
    );
    return user ? { user } : undefined;
  }

  /** Asks `authorize`. It is synchronous if the hook is, and never throws or rejects. */
  allows(access: AccessRequest): boolean | Promise<boolean> {
    const { authorize } = this.#settings;
    if (!authorize) return true;
    const { action, channel } = access;
    const decision = this.#call(
      () => authorize(access),
      (cause) => {
        return wrapError(`"authorize" failed, so '${action}' on ${quote(channel)} was refused`, cause, 'AUTH');
      },
    );
    return decision instanceof Promise ? decision.then((one) => one === true) : decision === true;
  }

  #call(hook: () => unknown, describe: (cause: unknown) => MessagingError): unknown {
    const fail = (cause: unknown): undefined => void this.#reporter.report(describe(cause));
    try {
      const result = hook();
      if (!isPromiseLike(result)) return result;
      const { accessTimeout } = this.#settings;
      let timer: NodeJS.Timeout;
      return new Promise((resolve, reject) => {
        timer = setTimeout(() => reject(new Error(`it did not answer within ${accessTimeout} ms`)), accessTimeout);
        timer.unref();
        result.then(resolve, reject);
      })
        .catch(fail)
        .finally(() => clearTimeout(timer));
    } catch (cause) {
      return fail(cause);
    }
  }
}

function withCredentials(request: IncomingMessage): GatewayRequest {
  const [, scheme = '', value = ''] = /^(\w+) +(\S+)$/.exec(request.headers.authorization ?? '') ?? [];
  const pair = scheme.toLowerCase() === 'basic' ? Buffer.from(value, 'base64').toString() : '';
  const [, username, password] = /^([^:]*):(.*)$/s.exec(pair) ?? [];
  return Object.assign(request, { token: scheme.toLowerCase() === 'bearer' ? value : undefined, username, password });
}
