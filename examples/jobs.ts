/** A job queue with retries and a redrive. Run it with `npx tsx examples/jobs.ts [url]`. */
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type Message } from 'patchbus';
import { acceptRedrives, redrive } from 'patchbus/jobs';

const bus = await connect(process.argv[2] ?? 'memory://', { clientId: 'mailer-1' });
bus.on('error', (error) => console.log(error.message));
const group = 'mailers';

// Enqueue before any worker exists. The second job is a duplicate, as when a publisher retries a lost confirmation.
await bus.declare('jobs/mail', { group });
for (const to of ['sales', 'sales', 'support']) {
  await bus.publish('jobs/mail', { to }, { id: `welcome-${to}`, key: 'welcome' });
}

let mailboxFull = true;
function send({ data }: Message<{ to: string }>): void {
  if (data.to === 'support' && mailboxFull) throw new Error('the mailbox is full');
  console.log(`Sent to ${data.to}`);
}
await bus.subscribe('jobs/mail', send, { group, dedupe: true, retry: { attempts: 2 } });
await acceptRedrives(bus, group);
while (bus.status().counters.deadLettered === 0) await sleep(10);

mailboxFull = false;
console.log(`Redrove ${await redrive(bus, group, { idle: 1000 })} job(s)`);
await bus.close();
