/** The codes of the properties that a PUBLISH can have. */
export const Property = {
  payloadFormat: 0x01,
  messageExpiry: 0x02,
  contentType: 0x03,
  responseTopic: 0x08,
  correlationData: 0x09,
  subscriptionId: 0x0b,
  /** Valid only in a CONNECT's will, but a broker may leave it in when it publishes the will. */
  willDelay: 0x18,
  user: 0x26,
} as const;
