import { connect } from 'patchbus';

const [url, name] = process.argv.slice(2);
const bus = await connect(url, { clientId: name });
await bus.subscribe(name, ({ data }) => new Promise(() => console.log(String(data))), { group: 'g' });
console.log('ready');
