import type { Capabilities, Consumer, ConsumerSpec, OutgoingPacket, Packet } from '../../core/adapter/contract.js';
import { Condition } from '../../core/async/waiting.js';
import { CONTROL_PREFIX, DEAD_LETTER_GROUP, MAX_NAME_LENGTH } from '../../core/channels/names.js';
import { quote } from '../../core/errors/text.js';
import { REPLY_PREFIX } from '../../core/extension.js';
import { ClientError, checkInput, goingAway, toClientError } from '../client-error.js';
import type { AccessRequest } from '../options.js';
import type { ClientReceiver, GatewayContext, Peer } from './client.js';
import { Consumers } from './consumers.js';
import type { SessionContext } from './context.js';
import { IncomingRequests } from './incoming-requests.js';
import { OrderedSteps } from './ordered-steps.js';
import { OutgoingRequests } from './outgoing-requests.js';
import { ClientSubscription } from './subscription.js';
import { requireCapability, validateConsumer, validateGroup, validatePacket } from './validation.js';

/** A consumer as a client asks for it. */
export interface ClientSpec extends Omit<ConsumerSpec, 'memo'> {
  readonly position?: string | undefined;
}

/** What a call needs the right to, and what it then does. */
interface Operation<T> {
  readonly rights: readonly Omit<AccessRequest, 'user'>[];
  run(): T | Promise<T>;
}

/**
 * One authenticated client's use of the bus, under the access rules and limits, whatever protocol it speaks. It has
 * the shape of an adapter's `Connection`. Calls take effect in the order they are made, and reject only with a
 * `ClientError`. The protocol bounds how many are unsettled.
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
  readonly #abandoned = new AbortController();
  readonly #drained = new Condition(
    () => this.#ended.signal.aborted || (this.#calls === 0 && this.#outgoing.open === 0 && !this.consumers.hasUnacked),
  );
  readonly #noCalls = new Condition(() => this.#calls === 0);
  #calls = 0;
  #heldBytes = 0;
  #draining = false;

  constructor(gateway: GatewayContext, user: unknown, peer: Peer) {
    const { extension, settings, hooks } = gateway;
    const brokerCapabilities = extension.capabilities;
    // Unless the broker keeps a group, what a client holds when it dies would go with the gateway's consumer.
    const groups = brokerCapabilities.durableGroups && settings.maxGroups > 0;
    this.capabilities = groups
      ? { ...brokerCapabilities }
      : { ...brokerCapabilities, groups, durableGroups: false, exclusive: false };
    this.consumers = new Consumers(settings.maxSubscriptions);
    this.user = user;
    this.#peer = peer;
    this.#context = {
      ...gateway,
      capabilities: this.capabilities,
      ended: this.#ended.signal,
      abandoned: this.#abandoned.signal,
      mayReceive: (channel) => hooks.allows({ user, action: 'receive', channel }),
      fits: (packet, channel) => fits(packet, channel, Math.min(peer.maxBodyBytes, extension.maxMessageBytes), peer),
      send: (packet) => extension.sendPacket(packet, { signal: this.#abandoned.signal }),
      trackUnacked: (bytes) => {
        this.#heldBytes += bytes;
        const tooMuch = bytes > 0 && this.#heldBytes > settings.maxHeldBytes;
        if (tooMuch) peer.cutOff('too much is unacknowledged; lower prefetch');
      },
      dropConsumer: (receiver, pattern, cause) => {
        // If the whole connection to the broker has gone, the session is about to end.
        if (extension.connected)
          this.consumers.dropConsumer(receiver, toClientError(cause, pattern, extension.reporter));
      },
      onProgress: () => this.#drained.check(),
    };
    this.#outgoing = new OutgoingRequests(this.#context);
    this.#incoming = new IncomingRequests(this.#context);
  }

  send(given: OutgoingPacket): Promise<void> {
    return this.#call(given.channel, () => this.#prepareSend(given));
  }

  /** Deliveries may begin before it resolves. */
  consume(spec: ClientSpec, receiver: ClientReceiver): Promise<Consumer> {
    return this.#call(spec.pattern, () => {
      validateConsumer(this.capabilities, spec);
      const { rights, run } = this.#prepareConsumer(spec, receiver);
      const open = (): Promise<Consumer> => {
        // A handler that is being waited for may still need to ask something.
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
      // Whoever may send dead letters must be able to have them kept, though perhaps not to read them.
      const storesDeadLetters = group === DEAD_LETTER_GROUP && /^dead-letter\/[^+*#]+$/.test(channel);
      const run = (): Promise<void> => {
        const name = groups.register(group, channel);
        return extension.declare(channel, name, this.#ended.signal);
      };
      return {
        rights: [storesDeadLetters ? { action: 'publish', channel } : { action: 'subscribe', channel, group }],
        run,
      };
    });
  }

  /** Stops new deliveries, and resolves when the client has settled what it holds and has had its answers. */
  async drain(): Promise<void> {
    this.#draining = true;
    await this.consumers.stop();
    await this.#drained.wait();
  }

  /** Hands back what the client held. What it had sent still goes to the broker; see `finished`. */
  end(): Promise<void> {
    this.#ended.abort(goingAway());
    this.#drained.check();
    return this.consumers.close();
  }

  /** Gives up on what has not reached the broker. The client sends it again, so it would come twice. */
  abandon(): void {
    this.#abandoned.abort(goingAway());
  }

  /** Resolves when no call is unsettled. */
  finished(): Promise<void> {
    return this.#noCalls.wait();
  }

  #prepareSend(given: OutgoingPacket): Operation<void> {
    const { extension, send } = this.#context;
    if (given.kind === 'event' && given.channel.startsWith(CONTROL_PREFIX)) {
      return { rights: [], run: () => this.#outgoing.control(given) };
    }
    if (given.kind === 'reply') {
      const reply = this.#incoming.addressReply(
        given,
        validatePacket(extension, this.capabilities, given, given.channel),
      );
      return { rights: [], run: () => reply && send(reply) };
    }
    const channel = checkInput(() => extension.channels.channel(given.channel));
    const packet = validatePacket(extension, this.capabilities, given, channel, this.#peer.wampSession);
    if (given.kind === 'event') return { rights: [{ action: 'publish', channel }], run: () => send(packet) };

    const inbox = this.#outgoing.inbox(given.replyTo);
    // The responder will publish on a chosen channel in this client's stead, and a retained request stays as an event.
    const published = [inbox.userChannel, packet.retain ? channel : undefined].filter((one) => one !== undefined);
    return {
      rights: [
        { action: 'request', channel },
        ...published.map((one) => ({ action: 'publish', channel: one }) as const),
      ],
      run: () => this.#outgoing.send(given, packet, inbox),
    };
  }

  #prepareConsumer(given: ClientSpec, receiver: ClientReceiver): Operation<Consumer> {
    const { extension, settings, groups, resumeTokens } = this.#context;
    const { role, group, exclusive, from, acknowledge, manual, position } = given;
    if (role === 'inbox') {
      const isPrivate = given.pattern.startsWith(REPLY_PREFIX) && given.pattern.length <= MAX_NAME_LENGTH;
      const channel = isPrivate ? undefined : checkInput(() => extension.channels.channel(given.pattern));
      const rights = channel === undefined ? [] : [{ action: 'publish', channel } as const];
      return { rights, run: () => this.#outgoing.openInbox(given.pattern, channel, receiver) };
    }
    if (role === 'control') {
      if (!given.pattern.startsWith(CONTROL_PREFIX)) {
        throw new ClientError(
          'INVALID_CHANNEL',
          `The pattern of a control consumer must start with "${CONTROL_PREFIX}".`,
        );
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
      const memo = resumes ? resumeTokens.decrypt(pattern, position) : {};
      const spec = { role, pattern, group: name, exclusive, from, prefetch, acknowledge, manual, memo };
      return new ClientSubscription(this.#context, spec, receiver, (packet) => this.#incoming.prepare(packet, spec));
    };
    const inGroup = isResponder || group === undefined ? undefined : { group };
    return { rights: [{ action: isResponder ? 'respond' : 'subscribe', channel: pattern, ...inGroup }], run };
  }

  /** Asks for the rights at once, and acts when the earlier calls have acted. */
  #call<T>(subject: string, prepare: () => Operation<T>): Promise<T> {
    this.#calls++;
    return new Promise<T>((resolve, reject) => {
      const succeed = (value: T): void => {
        resolve(value);
        this.#callFinished();
      };
      const fail = (cause: unknown): void => {
        reject(toClientError(cause, subject, this.#context.extension.reporter));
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

  #authorize(
    rights: Operation<unknown>['rights'],
    index = 0,
  ): ClientError | undefined | Promise<ClientError | undefined> {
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

  /** In the one spelling that the broker goes by, so that no other spelling gets past `authorize`. */
  #normalizePattern(given: string): string {
    return checkInput(() => this.#context.extension.channels.pattern(given));
  }
}

function fits({ body }: Packet, channel: string, limit: number, peer: Peer): boolean {
  if (body.length <= limit) return true;
  const text = `The gateway withheld a message of ${body.length} bytes on ${quote(channel)}: the limit is ${limit}.`;
  peer.notify(new ClientError('TOO_LARGE', `${text} Raise "maxMessageBytes" on the client and on the gateway's bus.`));
  return false;
}
