import type { Packet } from '../../adapter/contract.js';
import { abortable } from '../../async/waiting.js';
import { toUtf8 } from '../../codecs/utf8.js';
import type { BusContext } from '../context.js';
import type { PacketInput } from '../publish/packet.js';
import type { ReplyInbox } from './inbox.js';
import * as protocol from './protocol.js';

export interface ProxyOptions {
  /** What the request's header says. A third-party client's request has none. */
  readonly metadata: protocol.RequestMetadata | undefined;
  /** Unique among the requests that wait on `inbox`. */
  readonly correlationId: string;
  readonly inbox: ReplyInbox;
  /** Gives up on sending the request and its control messages. */
  readonly signal: AbortSignal;
  /** As for `sendPacket`. */
  readonly unbounded?: boolean;
  /** Neither callback may throw. Replies go on coming after the `last`, and after the timeout, until `end`. */
  onReply(reply: Packet, last: boolean): void;
  onTimeout(): void;
}

/** A request that this bus makes for another requester. Its owner must call `end`, whatever the outcome. */
export interface ProxiedRequest {
  /** Resolves when the broker has the request. */
  send(): Promise<void>;
  /** Passes a cancellation or credit on to the responders. */
  control(action: protocol.ControlAction): Promise<void>;
  /** Stops listening for replies. */
  end(): void;
}

export function proxyRequest(
  context: BusContext,
  request: Omit<PacketInput, 'kind'>,
  options: ProxyOptions,
): ProxiedRequest {
  const { metadata, correlationId, inbox, signal } = options;
  inbox.listen(correlationId, {
    reply: ({ packet }) => options.onReply(packet, protocol.isLastReply(metadata, protocol.readReplyMetadata(packet))),
  });
  const timer = context.timers.set(metadata?.timeout ?? protocol.REQUEST_TIMEOUT, options.onTimeout);
  const packet = { ...request, kind: 'request', correlationId: toUtf8(correlationId), replyTo: inbox.channel } as const;
  const send = (): Promise<void> => context.sendPacket(packet, options);
  const { channel } = request;
  const id = metadata?.id ?? correlationId;
  return {
    send: () => (inbox.active ? send() : abortable(inbox.ready(), signal).then(send)),
    control: (action) => context.sendPacket(protocol.controlPacket(channel, { ...action, id }), { signal }),
    end: () => {
      context.timers.cancel(timer);
      inbox.unlisten(correlationId);
    },
  };
}
