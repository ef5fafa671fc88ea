import { once } from 'node:events';
import { createServer } from 'node:https';
import { connect } from 'patchbus';
import { serve } from 'patchbus/gateway';
import { expect, it, onTestFinished } from 'vitest';
import { failure, openBus } from '../../support/bus.js';
import { certificates, requireTools } from '../../support/harness/index.js';

const hasOpenssl = await requireTools('openssl');

it.skipIf(!hasOpenssl)(
  "refuses a gateway whose certificate is another host's, before any password is sent",
  async () => {
    const { ca, wrongHost } = certificates();
    const server = createServer(wrongHost).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const passwords = [];
    const authenticate = ({ password }) => passwords.push(password);
    const gateway = await serve(await openBus(), { server, authenticate, authorize: () => true });
    onTestFinished(() => gateway.close().then(() => void server.close()));

    const url = gateway.url.replace('://', '://app:p@ss/w#rd?@');
    await expect(connect(url, { tls: { ca: ca.cert } })).rejects.toEqual(
      failure('CONNECTION', /^(?!.*p@ss).*altnames/),
    );
    expect(passwords).toEqual([]);
    await openBus(url, { tls: { ca: ca.cert, servername: 'elsewhere.invalid' } });
    expect(passwords).toEqual(['p@ss/w#rd?']);
  },
);
