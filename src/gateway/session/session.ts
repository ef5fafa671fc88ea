import type { Capabilities, Consumer, ConsumerSpec, Packet } from '../../core/adapter/contract.js';
import { Condition } from '../../core/async/waiting.js';
import { CONTROL_PREFIX, DEAD_LETTER_GROUP, MAX_NAME_LENGTH } from '../../core/channels/names.js';
import { quote } from '../../core/errors/text.js';
import { type PacketInput, REPLY_PREFIX } from '../../core/extension.js';
import { ClientError, checkInput, goingAway, toClientError } from '../client-error.js';
import type { AccessRequest } from '../options.js';
import type { ClientReceiver, Peer } from './client.js';
import { Consumers } from './consumers.js';
import type { GatewayContext, SessionContext } from './context.js';
import { completeCopy } from './copies.js';
import { IncomingRequests } from './incoming-requests.js';
import { OrderedSteps } from './ordered-steps.js';
import { OutgoingRequests } from './outgoing-requests.js';
import { ClientSubscription } from './subscription.js';
import { requireCapability, validateConsumer, validateGroup, validatePacket } from './validation.js';

export const DEFAULT_PREFETCH = 100;

/** A consumer as a client asks for it. */
export interface ClientSpec extends Omit<ConsumerSpec, 'memo'> {
  readonly position?: string | undefined;
}

type Right = Omit<AccessRequest, 'user'>;

/** A validated call: the rights that `authorize` must grant, and the work to do if it does. */
interface Operation<T> {
  readonly rights: readonly Right[];
  run(): T | Promise<T>;
}

/**
 * One authenticated client's use of the bus, under the access rules and limits, whatever protocol it speaks. It has
 * the shape of an adapter's `Connection`. Calls take effect in the order they are made, and reject only with a
 * `ClientError`. The protocol limits how many are pending.
 */
export class Session {
  readonly capabilities: Capabilities;
  readonly consumers: Consumers;
  readonly user: unknown;
  readonly #peer: Peer;
  readonly #context: SessionContext;
  readonly #steps = new OrderedSteps();
  readonly #outgoing: OutgoingRequests;
  readonly #incoming: IncomingRequests;
  readonly #ended = new AbortController();
  readonly #sends = new AbortController();
  readonly #drained = new Condition(
    () => this.#ended.signal.aborted || (this.#calls === 0 && this.#outgoing.open === 0 && !this.consumers.hasUnacked),
  );
  readonly #noCalls = new Condition(() => this.#calls === 0);
  #calls = 0;
  #heldBytes = 0;
  #draining = false;

  constructor(gateway: GatewayContext, user: unknown, peer: Peer, cutOff: (reason: string) => void) {
    const { extension, settings, hooks, groups, resumeTokens } = gateway;
    const broker = extension.capabilities;
    // Groups must be durable here. Otherwise a dead client's unacknowledged messages would be lost with its consumer.
    const hasGroups = broker.durableGroups && settings.maxGroups > 0;
    this.capabilities = hasGroups
      ? { ...broker }
      : { ...broker, groups: false, durableGroups: false, exclusive: false };
    this.consumers = new Consumers(settings.maxSubscriptions);
    this.user = user;
    this.#peer = peer;
    this.#context = {
      ...{ extension, settings, hooks, groups, resumeTokens },
      capabilities: this.capabilities,
      ended: this.#ended.signal,
      sendSignal: this.#sends.signal,
      mayReceive: (channel) => hooks.allows({ user, action: 'receive', channel }),
      fits: (packet, channel) => fits(packet, channel, extension.maxMessageBytes, peer),
      trackUnacked: (bytes) => {
        this.#heldBytes += bytes;
        const tooMuch = bytes > 0 && this.#heldBytes > settings.maxHeldBytes;
        if (tooMuch) cutOff('too much is unacknowledged; lower prefetch');
      },
      dropConsumer: (receiver, pattern, cause) => {
        // If the whole connection to the broker has gone, the session is about to end.
        if (extension.connected) this.consumers.drop(receiver, toClientError(cause, pattern, extension.reporter));
      },
      onProgress: () => this.#drained.check(),
    };
    this.#outgoing = new OutgoingRequests(this.#context);
    this.#incoming = new IncomingRequests(this.#context);
  }

  /** @param copyOf The unsettled delivery that the client says an event is a copy of. */
  send(given: PacketInput, copyOf?: Packet): Promise<void> {
    return this.#call(given.channel, () => this.#prepareSend(given, copyOf));
  }

  /** Deliveries may begin before it resolves. */
  consume(spec: ClientSpec, receiver: ClientReceiver): Promise<Consumer> {
    return this.#call(spec.pattern, () => {
      validateConsumer(this.capabilities, spec);
      const { rights, run } = this.#prepareConsumer(spec, receiver);
      const open = (): Promise<Consumer> => {
        // An inbox may open during a drain, since a handler that the drain waits for may make its first request.
        if ((this.#draining && spec.role !== 'inbox') || this.#ended.signal.aborted) throw goingAway();
        return this.consumers.open(spec.role, receiver, run);
      };
      return { rights, run: open };
    });
  }

  declare(given: string, group: string): Promise<void> {
    return this.#call(given, () => {
      const { extension, groups } = this.#context;
      const channel = this.#normalizePattern(given);
      validateGroup(this.capabilities, group);
      requireCapability(this.capabilities, 'durableGroups');
      // A client that may publish dead letters may also have the broker store them, even if it may not read them.
      const storesDeadLetters = group === DEAD_LETTER_GROUP && /^dead-letter\/[^+*#]+$/.test(channel);
      const run = (): Promise<void> => {
        const name = groups.register(group, channel);
        return extension.declare(channel, name, this.#ended.signal);
      };
      const right: Right = storesDeadLetters ? { action: 'publish', channel } : { action: 'subscribe', channel, group };
      return { rights: [right], run };
    });
  }

  /** Stops new deliveries, and resolves when the client has settled its deliveries and its requests are answered. */
  async drain(): Promise<void> {
    this.#draining = true;
    await this.consumers.stop();
    await this.#drained.wait();
  }

  /** Closes the client's consumers. The messages that it has sent still go to the broker; see `finished`. */
  end(): Promise<void> {
    this.#ended.abort(goingAway());
    this.#drained.check();
    return this.consumers.close();
  }

  /** Drops the messages that have not reached the broker. The client will resend them, so they would arrive twice. */
  abortSends(): void {
    this.#sends.abort(goingAway());
  }

  /** Resolves when no call is pending. */
  finished(): Promise<void> {
    return this.#noCalls.wait();
  }

  #prepareSend(given: PacketInput, copyOf: Packet | undefined): Operation<void> {
    const { extension } = this.#context;
    if (given.kind === 'event' && given.channel.startsWith(CONTROL_PREFIX)) {
      return { rights: [], run: () => this.#outgoing.control(given) };
    }
    if (given.kind === 'reply') {
      const reply = this.#incoming.addressReply(given, validatePacket(this.#context, given, given.channel));
      return { rights: [], run: () => reply && this.#sendToBroker(reply) };
    }
    const channel = checkInput(() => extension.channels.channel(given.channel));
    const packet = validatePacket(this.#context, given, channel, this.#peer.wampSession);
    if (given.kind === 'event') {
      const run = (): Promise<void> => this.#sendToBroker(copyOf ? completeCopy(packet, copyOf, extension) : packet);
      return { rights: [{ action: 'publish', channel }], run };
    }

    const inbox = this.#outgoing.inbox(given.replyTo);
    const rights: Right[] = [{ action: 'request', channel }];
    // The responder will publish on the chosen reply channel on this client's behalf.
    if (inbox.userChannel !== undefined) rights.push({ action: 'publish', channel: inbox.userChannel });
    // A retained request stays on its channel as an event.
    if (packet.retain) rights.push({ action: 'publish', channel });
    return { rights, run: () => this.#outgoing.send(given, packet, inbox) };
  }

  #sendToBroker(packet: PacketInput): Promise<void> {
    return this.#context.extension.sendPacket(packet, { signal: this.#sends.signal });
  }

  #prepareConsumer(given: ClientSpec, receiver: ClientReceiver): Operation<Consumer> {
    const { settings, extension, groups } = this.#context;
    const { role, group, exclusive, from, acknowledge, manual, countDeliveries, position } = given;
    if (role === 'inbox') {
      const isPrivate = given.pattern.startsWith(REPLY_PREFIX) && given.pattern.length <= MAX_NAME_LENGTH;
      const channel = isPrivate ? undefined : checkInput(() => extension.channels.channel(given.pattern));
      const rights = channel === undefined ? [] : [{ action: 'publish', channel } as const];
      return { rights, run: () => this.#outgoing.openInbox(given.pattern, channel, receiver) };
    }
    if (role === 'control') {
      if (!given.pattern.startsWith(CONTROL_PREFIX)) {
        const text = `The pattern of a control consumer must start with "${CONTROL_PREFIX}".`;
        throw new ClientError('INVALID_CHANNEL', text);
      }
      const channel = this.#normalizePattern(given.pattern.slice(CONTROL_PREFIX.length));
      return { rights: [{ action: 'respond', channel }], run: () => this.#incoming.openControl(channel, receiver) };
    }

    const pattern = this.#normalizePattern(given.pattern);
    const isResponder = role === 'responder';
    const run = (): ClientSubscription => {
      const name = isResponder || group === undefined ? group : groups.register(group, pattern);
      const prefetch = Math.min(given.prefetch, settings.maxPrefetch);
      const resumes = position !== undefined && from === 'earliest' && group === undefined;
      const memo = resumes ? this.#memoAt(pattern, position) : {};
      const spec = {
        role,
        pattern,
        group: name,
        exclusive,
        from,
        prefetch,
        acknowledge,
        manual,
        countDeliveries,
        memo,
      };
      return new ClientSubscription(this.#context, spec, receiver, this.#incoming);
    };
    const inGroup = isResponder || group === undefined ? undefined : { group };
    return { rights: [{ action: isResponder ? 'respond' : 'subscribe', channel: pattern, ...inGroup }], run };
  }

  #memoAt(pattern: string, position: string): ConsumerSpec['memo'] {
    const memo = this.#context.resumeTokens.decrypt(pattern, position);
    if (memo) return memo;
    const text = `The replay of ${quote(pattern)} starts from the beginning: its position is not one of this gateway's.`;
    const hint = 'A position ends with the gateway that issued it. Use a group, whose position the broker keeps.';
    this.#context.extension.reporter.warn(`${text} ${hint}`, { key: 'unknown position' });
    this.#peer.notify(new ClientError('CONNECTION', `${text} ${hint}`));
    return {};
  }

  /** Validates and authorizes a call at once, and runs it when all earlier calls have started. */
  #call<T>(channel: string, prepare: () => Operation<T>): Promise<T> {
    this.#calls++;
    return new Promise<T>((resolve, reject) => {
      const succeed = (value: T): void => {
        resolve(value);
        this.#callFinished();
      };
      const fail = (cause: unknown): void => {
        reject(toClientError(cause, channel, this.#context.extension.reporter));
        this.#callFinished();
      };
      try {
        const { rights, run } = prepare();
        this.#steps.add(this.#authorize(rights), (denied) => {
          try {
            if (denied) fail(denied);
            else Promise.resolve(run()).then(succeed, fail);
          } catch (cause) {
            fail(cause);
          }
        });
      } catch (cause) {
        fail(cause);
      }
    });
  }

  #callFinished(): void {
    this.#calls--;
    this.#noCalls.check();
    this.#drained.check();
  }

  /** Asks for the rights one by one, and returns the error for the first that is denied. */
  #authorize(rights: readonly Right[], index = 0): ClientError | undefined | Promise<ClientError | undefined> {
    const right = rights[index];
    if (!right) return undefined;
    const next = (allowed: boolean) => {
      if (allowed) return this.#authorize(rights, index + 1);
      const { action, channel, group } = right;
      const what = `'${action}' on ${quote(channel)}${group === undefined ? '' : ` in the group "${group}"`}`;
      return new ClientError('AUTH', `The gateway does not allow this client ${what}.`);
    };
    const decision = this.#context.hooks.allows({ user: this.user, ...right });
    return typeof decision === 'boolean' ? next(decision) : decision.then(next);
  }

  /** Returns the broker's canonical spelling, so that another spelling of a name cannot get past `authorize`. */
  #normalizePattern(given: string): string {
    return checkInput(() => this.#context.extension.channels.pattern(given));
  }
}

function fits({ body }: Packet, channel: string, maxMessageBytes: number, peer: Peer): boolean {
  const limit = Math.min(peer.maxBodyBytes ?? maxMessageBytes, maxMessageBytes);
  if (body.length <= limit) return true;
  const text = `The gateway withheld a message of ${body.length} bytes on ${quote(channel)}: the limit is ${limit}.`;
  peer.notify(new ClientError('TOO_LARGE', `${text} Raise "maxMessageBytes" on the client and on the gateway's bus.`));
  return false;
}
