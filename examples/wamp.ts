// A WAMP client calls an exposed service, answers a bus request, and receives a local event addressed only to it.
// npx tsx examples/wamp.ts [broker URL]
import { bridge, connect, EventAdmin } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { currentCall, expose } from 'patchbus/services';
import { Wampy } from 'wampy';
import { WebSocket } from 'ws';

await using bus = await connect(process.argv[2] ?? 'memory://');
await using events = new EventAdmin();
await bridge(events, bus, { outbound: ['news/*'] });
await expose(bus, 'calc', {
  add(a: number, b: number) {
    const caller = currentCall()?.headers['wamp-session'];
    events.postEvent('news/thanks', { text: 'Thank you for calling', 'wamp-eligible': [caller] });
    return a + b;
  },
});
await using gateway = await serve(bus, { wamp: true });

// The rest is an ordinary WAMP client. In a browser, leave out `ws`.
const client = new Wampy(gateway.url, { realm: 'realm1', ws: WebSocket as never });
await client.connect();
let onThanks: (event: unknown) => void;
const thanks = new Promise((resolve) => {
  onThanks = resolve;
});
await client.subscribe('news.thanks', ({ argsList }) => onThanks(argsList?.[0]));
await client.register('page.greet', ({ argsList }) => ({ argsList: [`Hello, ${argsList?.[0]}`] }));

console.log('The client called calc.add:', (await client.call('calc.add', [1, 2])).argsList?.[0]);
console.log('It alone was told:', await thanks);
console.log('The bus asked page/greet:', (await bus.request('page/greet', ['bus'])).data);
await client.disconnect();
