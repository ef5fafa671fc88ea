/** The constants of AMQP 0-9-1 that delivery-frames.ts and publish-frames.ts need. */

export const FrameType = { method: 1, header: 2, body: 3 } as const;
/** The length of what precedes a frame's payload: its type, channel and size. */
export const FRAME_START = 7;
/** The byte that follows a frame's payload. */
export const FRAME_END = 0xce;
export const BASIC_CLASS = 60;
/** The type of a table's field. */
export const LONG_STRING = 0x53;

/** A content header's property flags, for the properties that we send. */
export const Flag = {
  contentType: 0x8000,
  contentEncoding: 0x4000,
  headers: 0x2000,
  deliveryMode: 0x1000,
  correlationId: 0x0400,
  replyTo: 0x0200,
  expiration: 0x0100,
  messageId: 0x0080,
} as const;
