import type { Delivery } from '../../adapter/contract.js';
import { isPromiseLike } from '../../async/waiting.js';
import { type Schema, validate } from '../../channels/standard-schema.js';
import { type ChannelLike, isTyped } from '../../channels/typed-channel.js';
import { quote } from '../../errors/text.js';
import type { BusContext } from '../context.js';
import type { Message } from '../message.js';
import type { Recipient } from '../middleware.js';
import type { InFlightMessage } from './in-flight-message.js';
import { type Acknowledger, type ReceiveConfig, ReceivedMessage } from './received-message.js';

type Handle = (message: Message) => unknown;

/** Takes the deliveries of one subscription, responder or request through the size limit, middleware and schema. */
export class ReceivePipeline {
  readonly #context: BusContext;
  readonly #config: ReceiveConfig;
  readonly #schema: Schema | undefined;

  constructor(
    context: BusContext,
    target: ChannelLike,
    { kind, pattern, group }: Omit<Recipient, 'template'>,
    acknowledger?: Acknowledger,
  ) {
    const typed = isTyped(target) ? target : undefined;
    const recipient = { kind, pattern, template: typed?.template, group };
    const readParams = kind === 'reply' ? undefined : context.channels.paramsReader(target);
    this.#context = context;
    this.#config = { codecs: context.codecs, recipient, readParams, acknowledger };
    this.#schema = kind === 'reply' ? typed?.reply : typed?.data;
  }

  /** Returns what `handle` does. It stays synchronous, and may throw, as long as every step does. */
  run(delivery: Delivery, inFlight: InFlightMessage | undefined, handle: Handle): unknown {
    const message = new ReceivedMessage(this.#config, delivery, inFlight);
    this.#context.checkSize(message.channel, delivery.packet.body);
    const { incoming } = this.#context.middleware;
    if (incoming.empty) return this.#validate(message, handle);
    return incoming.run(message, () => this.#validate(message, handle), this.#config.recipient);
  }

  #validate(message: Message, handle: Handle): unknown {
    if (!this.#schema) return handle(message);
    const proceed = ({ value }: { value: unknown }): unknown => {
      message.data = value;
      return handle(message);
    };
    const checked = validate(this.#schema, message.data, () => `The data on ${quote(message.channel)}`);
    return isPromiseLike(checked) ? checked.then(proceed) : proceed(checked);
  }
}
