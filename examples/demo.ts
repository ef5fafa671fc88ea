// The main job: local events go out to a broker, readings come in from it, and a request is answered.
// Run it with `npm run demo`, or on a real broker with `npm run demo -- mqtt://localhost`.
import { bridge, connect, EventAdmin, MessagingError } from 'patchbus';

async function demo(url: string): Promise<void> {
  // Two buses stand in for two programs: a shop that works with local events, and anything else on the broker.
  await using shop = await connect(url);
  await using outside = await connect(url);
  console.log(`Connected to ${shop.status().url}`);

  await using events = new EventAdmin();
  await using _bridge = await bridge(events, shop, {
    outbound: [{ topics: 'orders/*', to: 'demo/orders/*' }],
    inbound: [{ channels: 'demo/sensors/*', to: 'sensors/*' }],
  });

  const orders = await outside.stream('demo/orders/created');
  events.postEvent('orders/created', { id: 7, amount: 120 });
  const order = await orders.first();
  console.log('A local event reached the broker:', order?.channel, order?.data);

  const nextReading = events.stream('sensors/*').first();
  await outside.publish('demo/sensors/kitchen', { celsius: 21.5 });
  const reading = await nextReading;
  console.log('A message reached a local handler:', reading?.topic, reading?.properties);

  if (!shop.status().capabilities.requests) return;
  await shop.respond<{ a: number; b: number }>('demo/math/add', ({ data }) => data.a + data.b);
  const { data: sum } = await outside.request('demo/math/add', { a: 1, b: 2 });
  console.log('A request was answered: 1 + 2 =', sum);
}

try {
  await demo(process.argv[2] ?? 'memory://demo');
} catch (error) {
  if (!(error instanceof MessagingError)) throw error;
  console.error(`${error.code}: ${error.message}`);
  process.exitCode = 1;
}
