/** The codes of the properties that a PUBLISH can have. */
export const Property = {
  payloadFormat: 0x01,
  messageExpiry: 0x02,
  contentType: 0x03,
  responseTopic: 0x08,
  correlationData: 0x09,
  subscriptionId: 0x0b,
  /** Only a will may have it, but a broker that sends the will on may have left it in. */
  willDelay: 0x18,
  user: 0x26,
} as const;
