import type { Capabilities, Consumer, ConsumerSpec, OutgoingPacket, Packet } from '../../core/adapter/contract.js';
import { Condition } from '../../core/async/waiting.js';
import { CONTROL_PREFIX, DEAD_LETTER_GROUP, MAX_NAME_LENGTH } from '../../core/channels/names.js';
import { quote } from '../../core/errors/text.js';
import { REPLY_PREFIX } from '../../core/extension.js';
import type { AccessRequest } from '../options.js';
import { checked, goingAway, Refusal, refusalFor } from '../refusal.js';
import { Answers } from './answers.js';
import { checkConsumer, checkGroup, requireCapability, vetted } from './checks.js';
import { Consumers } from './consumers.js';
import type { ClientReceiver, Grounds, Peer } from './grounds.js';
import { Outlet } from './outlet.js';
import type { SessionParts } from './parts.js';
import { Requests } from './requests.js';
import { Turns } from './turns.js';

/** A consumer as a client asks for it. */
export interface ClientSpec extends Omit<ConsumerSpec, 'memo'> {
  readonly position?: string | undefined;
}

/** What a call needs the right to, and what it then does. */
interface Plan<T> {
  readonly needs: readonly Omit<AccessRequest, 'user'>[];
  act(): T | Promise<T>;
}

/**
 * One authenticated client's use of the bus, under the access rules and limits, whatever protocol it speaks. It has
 * the shape of an adapter's `Connection`. Calls take effect in the order they are made, and reject only with a
 * `Refusal`. The protocol bounds how many are unsettled.
 */
export class Session {
  readonly capabilities: Capabilities;
  readonly consumers: Consumers;
  readonly user: unknown;
  readonly #peer: Peer;
  readonly #parts: SessionParts;
  readonly #turns = new Turns();
  readonly #requests: Requests;
  readonly #answers: Answers;
  readonly #ended = new AbortController();
  readonly #abandoned = new AbortController();
  readonly #atRest = new Condition(
    () => this.#ended.signal.aborted || (this.#calls === 0 && this.#requests.open === 0 && !this.consumers.lending),
  );
  readonly #done = new Condition(() => this.#calls === 0);
  #calls = 0;
  #heldBytes = 0;
  #draining = false;

  constructor(grounds: Grounds, user: unknown, peer: Peer) {
    const { extension, settings, hooks } = grounds;
    const behind = extension.capabilities;
    // Unless the broker keeps a group, what a client holds when it dies would go with the gateway's consumer.
    const groups = behind.durableGroups && settings.maxGroups > 0;
    this.capabilities = groups ? { ...behind } : { ...behind, groups, durableGroups: false, exclusive: false };
    this.consumers = new Consumers(settings.maxSubscriptions);
    this.user = user;
    this.#peer = peer;
    this.#parts = {
      ...grounds,
      capabilities: this.capabilities,
      ended: this.#ended.signal,
      abandoned: this.#abandoned.signal,
      mayReceive: (channel) => hooks.allows({ user, action: 'receive', channel }),
      fits: (packet, channel) => fits(packet, channel, Math.min(peer.maxBodyBytes, extension.maxMessageBytes), peer),
      send: (packet) => extension.sendPacket(packet, { signal: this.#abandoned.signal }),
      hold: (bytes) => {
        this.#heldBytes += bytes;
        const tooMuch = bytes > 0 && this.#heldBytes > settings.maxHeldBytes;
        if (tooMuch) peer.cutOff('too much is unacknowledged; lower prefetch');
      },
      lose: (receiver, pattern, cause) => {
        // If the whole connection to the broker has gone, the session is about to end.
        if (extension.connected) this.consumers.lose(receiver, refusalFor(cause, pattern, extension.reporter));
      },
      progressed: () => this.#atRest.check(),
    };
    this.#requests = new Requests(this.#parts);
    this.#answers = new Answers(this.#parts);
  }

  send(given: OutgoingPacket): Promise<void> {
    return this.#call(given.channel, () => this.#planSend(given));
  }

  /** Deliveries may begin before it resolves. */
  consume(spec: ClientSpec, receiver: ClientReceiver): Promise<Consumer> {
    return this.#call(spec.pattern, () => {
      checkConsumer(this.capabilities, spec);
      const { needs, act } = this.#planConsumer(spec, receiver);
      const open = (): Promise<Consumer> => {
        // A handler that is being waited for may still need to ask something.
        if ((this.#draining && spec.role !== 'inbox') || this.#ended.signal.aborted) throw goingAway();
        return this.consumers.open(spec.role, receiver, act);
      };
      return { needs, act: open };
    });
  }

  declare(given: string, group: string): Promise<void> {
    return this.#call(given, () => {
      const { extension, groups } = this.#parts;
      const channel = this.#pattern(given);
      checkGroup(this.capabilities, group);
      requireCapability(this.capabilities, 'durableGroups');
      // Whoever may send dead letters must be able to have them kept, though perhaps not to read them.
      const keepsLetters = group === DEAD_LETTER_GROUP && /^dead-letter\/[^+*#]+$/.test(channel);
      const act = (): Promise<void> => {
        const name = groups.admit(group, channel);
        return extension.declare(channel, name, this.#ended.signal);
      };
      return { needs: [keepsLetters ? { action: 'publish', channel } : { action: 'subscribe', channel, group }], act };
    });
  }

  /** Stops new deliveries, and resolves when the client has settled what it holds and has had its answers. */
  async drain(): Promise<void> {
    this.#draining = true;
    await this.consumers.stop();
    await this.#atRest.wait();
  }

  /** Hands back what the client held. What it had sent still goes to the broker; see `finished`. */
  end(): Promise<void> {
    this.#ended.abort(goingAway());
    this.#atRest.check();
    return this.consumers.close();
  }

  /** Gives up on what has not reached the broker. The client sends it again, so it would come twice. */
  abandon(): void {
    this.#abandoned.abort(goingAway());
  }

  /** Resolves when no call is unsettled. */
  finished(): Promise<void> {
    return this.#done.wait();
  }

  #planSend(given: OutgoingPacket): Plan<void> {
    const { extension, send } = this.#parts;
    if (given.kind === 'event' && given.channel.startsWith(CONTROL_PREFIX)) {
      return { needs: [], act: () => this.#requests.control(given) };
    }
    if (given.kind === 'reply') {
      const reply = this.#answers.address(given, vetted(extension, this.capabilities, given, given.channel));
      return { needs: [], act: () => reply && send(reply) };
    }
    const channel = checked(() => extension.channels.channel(given.channel));
    const packet = vetted(extension, this.capabilities, given, channel, this.#peer.wampSession);
    if (given.kind === 'event') return { needs: [{ action: 'publish', channel }], act: () => send(packet) };

    const mailbox = this.#requests.mailbox(given.replyTo);
    // The responder will publish on a chosen channel in this client's stead, and a retained request stays as an event.
    const published = [mailbox.chosen, packet.retain ? channel : undefined].filter((one) => one !== undefined);
    return {
      needs: [
        { action: 'request', channel },
        ...published.map((one) => ({ action: 'publish', channel: one }) as const),
      ],
      act: () => this.#requests.ask(given, packet, mailbox),
    };
  }

  #planConsumer(given: ClientSpec, receiver: ClientReceiver): Plan<Consumer> {
    const { extension, settings, groups, positions } = this.#parts;
    const { role, group, exclusive, from, acknowledge, manual, position } = given;
    if (role === 'inbox') {
      const own = given.pattern.startsWith(REPLY_PREFIX) && given.pattern.length <= MAX_NAME_LENGTH;
      const channel = own ? undefined : checked(() => extension.channels.channel(given.pattern));
      const needs = channel === undefined ? [] : [{ action: 'publish', channel } as const];
      return { needs, act: () => this.#requests.openMailbox(given.pattern, channel, receiver) };
    }
    if (role === 'control') {
      if (!given.pattern.startsWith(CONTROL_PREFIX)) {
        throw new Refusal('INVALID_CHANNEL', `The pattern of a control consumer must start with "${CONTROL_PREFIX}".`);
      }
      const channel = this.#pattern(given.pattern.slice(CONTROL_PREFIX.length));
      return { needs: [{ action: 'respond', channel }], act: () => this.#answers.openControl(channel, receiver) };
    }

    const pattern = this.#pattern(given.pattern);
    const responds = role === 'responder';
    const act = (): Outlet => {
      const name = responds || group === undefined ? group : groups.admit(group, pattern);
      const prefetch = Math.min(given.prefetch, settings.maxPrefetch);
      const resumes = position !== undefined && from === 'earliest' && group === undefined;
      const memo = resumes ? positions.open(pattern, position) : {};
      const spec = { role, pattern, group: name, exclusive, from, prefetch, acknowledge, manual, memo };
      return new Outlet(this.#parts, spec, receiver, (packet) => this.#answers.present(packet, spec));
    };
    const joins = responds || group === undefined ? undefined : { group };
    return { needs: [{ action: responds ? 'respond' : 'subscribe', channel: pattern, ...joins }], act };
  }

  /** Asks for the rights at once, and acts when the earlier calls have acted. */
  #call<T>(subject: string, plan: () => Plan<T>): Promise<T> {
    this.#calls++;
    return new Promise<T>((resolve, reject) => {
      const succeed = (value: T): void => {
        resolve(value);
        this.#settled();
      };
      const fail = (cause: unknown): void => {
        reject(refusalFor(cause, subject, this.#parts.extension.reporter));
        this.#settled();
      };
      try {
        const { needs, act } = plan();
        this.#turns.add(this.#refusalOf(needs), (refusal) => {
          try {
            if (refusal) fail(refusal);
            else Promise.resolve(act()).then(succeed, fail);
          } catch (cause) {
            fail(cause);
          }
        });
      } catch (cause) {
        fail(cause);
      }
    });
  }

  #settled(): void {
    this.#calls--;
    this.#done.check();
    this.#atRest.check();
  }

  #refusalOf(needs: Plan<unknown>['needs'], index = 0): Refusal | undefined | Promise<Refusal | undefined> {
    const need = needs[index];
    if (!need) return undefined;
    const decide = (allowed: boolean) => {
      if (allowed) return this.#refusalOf(needs, index + 1);
      const { action, channel, group } = need;
      const what = `'${action}' on ${quote(channel)}${group === undefined ? '' : ` in the group "${group}"`}`;
      return new Refusal('AUTH', `The gateway does not allow this client ${what}.`);
    };
    const verdict = this.#parts.hooks.allows({ user: this.user, ...need });
    return typeof verdict === 'boolean' ? decide(verdict) : verdict.then(decide);
  }

  /** In the one spelling that the broker goes by, so that no other spelling gets past `authorize`. */
  #pattern(given: string): string {
    return checked(() => this.#parts.extension.channels.pattern(given));
  }
}

function fits({ body }: Packet, channel: string, limit: number, peer: Peer): boolean {
  if (body.length <= limit) return true;
  const text = `The gateway withheld a message of ${body.length} bytes on ${quote(channel)}: the limit is ${limit}.`;
  peer.notify(new Refusal('TOO_LARGE', `${text} Raise "maxMessageBytes" on the client and on the gateway's bus.`));
  return false;
}
