import { kafka } from 'patchbus/kafka';

/** Connects beneath the bus, as the core does. */
export function connectAdapter(options, context) {
  return kafka({ heartbeatInterval: 100, ...options }).connect({
    clientId: 'contract',
    maxMessageBytes: 2 ** 24,
    connectTimeout: 20_000,
    signal: new AbortController().signal,
    credentials: async () => undefined,
    lost() {},
    report(error) {
      throw error;
    },
    ...context,
  });
}

export const countingSpec = (pattern, group, more) => ({
  role: 'subscriber',
  pattern,
  group,
  exclusive: false,
  from: 'earliest',
  prefetch: 1,
  acknowledge: true,
  countDeliveries: true,
  memo: {},
  ...more,
});

export const valueIn = ({ packet }) => JSON.parse(Buffer.from(packet.body).toString());
