import type { Capabilities, OutgoingPacket, Packet } from '../../adapter/contract.js';
import { BYTES_TYPE } from '../../codecs/content-type.js';

/** A packet to send, before it is fitted to the broker. */
export interface PacketInput extends Omit<OutgoingPacket, 'confirm' | 'binary'> {
  /** False for `'at-most-once'`. Otherwise the packet is confirmed wherever the broker can. */
  readonly confirm?: boolean | undefined;
}

/** A packet to which a request or a reply can still add its own fields, without the cost of a copy. */
export type MutablePacket = { -readonly [Field in keyof OutgoingPacket]: OutgoingPacket[Field] } & {
  headers: Record<string, string>;
};

/** Decides `confirm` and `binary`, and leaves out the metadata if the broker has no headers. */
export function completePacket(packet: PacketInput, { headers, confirms }: Capabilities): MutablePacket {
  return {
    kind: packet.kind,
    channel: packet.channel,
    body: packet.body,
    contentType: headers ? packet.contentType : undefined,
    contentEncoding: headers ? packet.contentEncoding : undefined,
    headers: headers ? packet.headers : {},
    headerValues: headers ? packet.headerValues : undefined,
    key: headers ? packet.key : undefined,
    keyBytes: headers ? packet.keyBytes : undefined,
    id: headers ? packet.id : undefined,
    correlationId: headers ? packet.correlationId : undefined,
    replyTo: packet.replyTo,
    tombstone: packet.tombstone,
    original: headers ? packet.original : undefined,
    copy: packet.copy,
    confirm: confirms && packet.confirm !== false,
    binary: packet.contentType === BYTES_TYPE,
    retain: packet.retain,
    ttl: packet.ttl,
  };
}

/** What a copy of a received packet carries: everything but its channel and its reply address. */
export function contentOf(packet: Packet): Omit<PacketInput, 'kind' | 'channel' | 'replyTo'> {
  return {
    body: packet.body,
    contentType: packet.contentType,
    contentEncoding: packet.contentEncoding,
    headers: packet.headers,
    headerValues: packet.headerValues,
    key: packet.key,
    keyBytes: packet.keyBytes,
    id: packet.id,
    correlationId: packet.correlationId,
    tombstone: packet.tombstone,
    original: packet.original,
    copy: true,
  };
}
