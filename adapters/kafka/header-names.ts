/** The headers that carry a packet's fields. Those of requests are the ones that Spring for Apache Kafka uses. */

export const CONTENT_TYPE = 'content-type';
export const CORRELATION_ID = 'kafka_correlationId';
export const REPLY_TO_TOPIC = 'kafka_replyTopic';
export const REPLY_TO_PARTITION = 'kafka_replyPartition';
/** The full name of the channel, for when the topic's name does not give it. */
export const CHANNEL = 'patchbus-channel';
/** The value that the reply should carry in its {@link CHANNEL} header. */
export const REPLY_TO_CHANNEL = 'patchbus-reply-channel';
/** On a copy: the timestamp of the record that was first copied, in decimal milliseconds. */
export const ORIGINAL_TIMESTAMP = 'patchbus-original-timestamp';

/** Whether only the adapter may write this header. */
export const isReserved = (name: string): boolean =>
  name === CHANNEL || name === REPLY_TO_CHANNEL || name === ORIGINAL_TIMESTAMP;
