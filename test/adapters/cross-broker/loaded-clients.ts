// Prints which client libraries are loaded after importing a module and, if a URL is given, connecting to it.
import { createRequire } from 'node:module';

const [specifier, url] = process.argv.slice(2);
const { connect } = await import(specifier);
if (url) await (await connect(url)).close();
const paths = Object.keys(createRequire(import.meta.url).cache);
const clients = ['mqtt', 'amqplib', 'kafkajs', 'rhea', 'classic-level'];
console.log(clients.filter((name) => paths.some((path) => path.includes(`/node_modules/${name}/`))).join());
