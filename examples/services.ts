/** An object's methods, called through a broker. Run it with `npx tsx examples/services.ts [url]`. */
import { connect, type MessagingError } from 'patchbus';
import { expose, remote } from 'patchbus/services';

class Calculator {
  add(a: number, b: number): number {
    return a + b;
  }

  divide(a: number, b: number): number {
    if (b === 0) throw new RangeError('cannot divide by zero');
    return a / b;
  }

  async *squares(count: number): AsyncGenerator<number> {
    for (let n = 1; n <= count; n++) yield n * n;
  }
}

const url = process.argv[2] ?? 'memory://services';
const [server, client] = [await connect(url), await connect(url)];
await expose(server, 'calc', new Calculator());

const calc = remote<Calculator>(client, 'calc');
console.log(`1 + 2 = ${await calc.add(1, 2)}`);
for await (const square of calc.squares(3)) console.log(`A square: ${square}`);
await calc.divide(1, 0).catch((error: MessagingError) => console.log(`${error.code}: ${error.cause}`));

await Promise.all([client.close(), server.close()]);
