/** The numbers of AMQP 0-9-1 that messages need. */

export const FrameType = { method: 1, header: 2, body: 3 } as const;
/** The length of what precedes a frame's payload: its type, channel and size. */
export const FRAME_START = 7;
/** The byte that follows it. */
export const FRAME_END = 0xce;
export const BASIC_CLASS = 60;
/** The type of a table's field. */
export const LONG_STRING = 0x53;

/** Says that a content header has a property. These are the ones that we send. */
export const Flag = {
  contentType: 0x8000,
  headers: 0x2000,
  deliveryMode: 0x1000,
  correlationId: 0x0400,
  replyTo: 0x0200,
  expiration: 0x0100,
  messageId: 0x0080,
} as const;
