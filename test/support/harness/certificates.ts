import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { checkOptions, type Rule, type Rules, rule } from '../../../src/core/options/check-options.js';
import { temporaryFolder } from './cleanup.js';
import { toolPath } from './tools.js';

/** A certificate and its private key, as PEM text and as files. */
export interface Identity {
  readonly cert: string;
  readonly key: string;
  readonly certFile: string;
  readonly keyFile: string;
}

/** A certificate authority and what it has signed. */
export interface Authority {
  readonly ca: Identity;
  /** For `localhost` and `127.0.0.1`. */
  readonly server: Identity;
  /** With the common name `client`. */
  readonly client: Identity;
}

export interface Certificates extends Authority {
  /** A server certificate from the trusted authority, for `elsewhere.invalid` only. */
  readonly wrongHost: Identity;
  /** A second authority, which no broker trusts. */
  readonly untrusted: Authority;
}

export interface TlsOptions {
  /** Refuses clients without a certificate from `certificates().ca`. */
  readonly requireClientCertificate?: boolean;
  /** What the broker presents. Default: `certificates().server`. */
  readonly certificate?: Identity;
}

export const tlsRule: Rule = rule.either(rule.boolean, rule.object);
const TLS_RULES: Rules<TlsOptions> = { requireClientCertificate: rule.boolean, certificate: rule.object };

/** A broker's `tls` option with its defaults filled in; `undefined` when TLS is off. */
export function tlsSettings(tls: boolean | TlsOptions | undefined) {
  if (!tls) return undefined;
  const options = tls === true ? {} : tls;
  checkOptions('tls', options, TLS_RULES);
  const { ca, server } = certificates();
  return { ca, server: options.certificate ?? server, mutual: options.requireClientCertificate ?? false };
}

const OPENSSL_CONFIG = `
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
[server]
extendedKeyUsage = serverAuth
subjectAltName = DNS:localhost, IP:127.0.0.1
[elsewhere]
extendedKeyUsage = serverAuth
subjectAltName = DNS:elsewhere.invalid
[client]
extendedKeyUsage = clientAuth
`;

let made: Certificates | undefined;

/** Throw-away certificates, made once per process. Needs `requireTools('openssl')`, or a broker started with TLS. */
export function certificates(): Certificates {
  if (made) return made;
  const trusted = authority('patchbus test CA');
  made = {
    ...trusted,
    wrongHost: issue('elsewhere', 'elsewhere.invalid', trusted.ca),
    untrusted: authority('patchbus untrusted CA'),
  };
  return made;
}

function authority(name: string): Authority {
  const ca = issue('ca', name);
  return { ca, server: issue('server', 'localhost', ca), client: issue('client', 'client', ca) };
}

function issue(section: string, commonName: string, signer?: Identity): Identity {
  const folder = temporaryFolder('certificate');
  const configFile = join(folder, 'openssl.cnf');
  const certFile = join(folder, 'cert.pem');
  const keyFile = join(folder, 'key.pem');
  writeFileSync(configFile, OPENSSL_CONFIG);
  const args = [
    ...['req', '-x509', '-config', configFile, '-extensions', section, '-subj', `/CN=${commonName}`, '-days', '7'],
    ...['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', keyFile, '-out', certFile],
    ...(signer ? ['-CA', signer.certFile, '-CAkey', signer.keyFile] : []),
  ];
  execFileSync(toolPath('openssl'), args, { stdio: 'pipe' });
  return { cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8'), certFile, keyFile };
}
