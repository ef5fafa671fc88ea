// An MQTT sensor reading becomes a local event, is filtered and windowed, and lands in Kafka and in WebSocket clients.
// With the brokers of docker-compose.yml: npx tsx examples/sensor-pipeline.ts mqtt://localhost kafka://localhost
// Then: mosquitto_pub -t sensors/kitchen -m '{"celsius":31}'
import { bridge, channel, connect, EventAdmin } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { z } from 'zod';

const [mqttUrl = 'mqtt://localhost', kafkaUrl = 'kafka://localhost'] = process.argv.slice(2);
const reading = channel('sensors/{room}', { data: z.object({ celsius: z.number() }) });

await using kafka = await connect(kafkaUrl);
await using browsers = await connect('memory://');
await using gateway = await serve(browsers);
await using mqtt = await connect(mqttUrl);
await using events = new EventAdmin();

const stop = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stop.abort());

const hot = events.stream(reading, { filter: '(celsius>=30)' }).window({ count: 3, time: 5000 });
const alerts = hot.forEach((batch) => {
  const rooms = [...new Set(batch.map(({ params }) => params.room))].sort();
  events.postEvent('alerts/heat', { rooms, highest: Math.max(...batch.map(({ properties }) => properties.celsius)) });
});
stop.signal.addEventListener('abort', () => hot.close());

await bridge(events, kafka, { outbound: ['alerts/*'] });
await bridge(events, browsers, { outbound: ['alerts/*'] });
await bridge(events, mqtt, { inbound: [reading] });
console.log(`Alerts go to the Kafka topic alerts.heat, and to ${gateway.url}`);
await alerts;
