import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { requireTools, startMosquitto, toolPath } from '../index.js';

const compose = await requireTools('docker-compose');
const mosquitto = await requireTools('mosquitto');

describe.skipIf(!compose)('docker-compose.yml', () => {
  const resolved = (env = {}) =>
    execFileSync(toolPath('docker-compose'), ['config'], { encoding: 'utf8', env: { PATH: process.env.PATH, ...env } });
  // Version 1 prints a port in one line, version 2 in several.
  const published = (text) =>
    [...text.matchAll(/- (\S+):(\d+):\d+\/tcp|host_ip: (\S+)\s+target: \d+\s+published: "(\d+)"/g)].map((match) =>
      match.slice(1).filter(Boolean).join(':'),
    );

  it('is valid, and pins four images to exact versions', () => {
    expect(resolved().match(/image: .*/g)).toEqual([
      expect.stringMatching(/ apache\/artemis:\d+\.\d+\.\d+/),
      expect.stringMatching(/ apache\/kafka:\d+\.\d+\.\d+/),
      expect.stringMatching(/ eclipse-mosquitto:\d+\.\d+\.\d+/),
      expect.stringMatching(/ rabbitmq:\d+\.\d+\.\d+/),
    ]);
  });

  it('publishes on loopback only', () => {
    const text = resolved();
    expect(published(text)).toEqual(['127.0.0.1:61616', '127.0.0.1:9092', '127.0.0.1:1883', '127.0.0.1:5672']);
    expect(text).not.toMatch(/- published:|- \d+:\d+\/tcp|- mode: ingress\s+target:/);
  });

  it('takes its ports, and the one Kafka advertises, from the variables that the harness sets', () => {
    const text = resolved({
      PATCHBUS_ARTEMIS_PORT: '4',
      PATCHBUS_KAFKA_PORT: '1',
      PATCHBUS_MOSQUITTO_PORT: '2',
      PATCHBUS_RABBITMQ_PORT: '3',
    });
    expect(published(text)).toEqual(['127.0.0.1:4', '127.0.0.1:1', '127.0.0.1:2', '127.0.0.1:3']);
    expect(text).toContain('CLIENT://127.0.0.1:1,');
  });

  it('gives each broker a volume, and mounts only files that exist', () => {
    const text = resolved();
    for (const name of ['artemis', 'kafka', 'mosquitto', 'rabbitmq'])
      expect(text).toMatch(RegExp(`- ${name}:/|source: ${name}`));
    const mounted = [...text.matchAll(/(?:- |source: )(\/[^:\n]+)/g)].map(([, file]) => file);
    expect(mounted.map((file) => existsSync(file))).toEqual([true, true, true]);
  });
});

describe.skipIf(!mosquitto)('tools/docker/mosquitto.conf', () => {
  it('has the settings that lose nothing, and a real Mosquitto accepts them', async () => {
    const lines = readFileSync('tools/docker/mosquitto.conf', 'utf8').split('\n');
    const config = lines.filter((line) => !/^(listener|persistence_location) /.test(line));
    expect(config).toEqual(
      expect.arrayContaining(['persistence true', 'max_queued_messages 0', 'set_tcp_nodelay true']),
    );
    const broker = await startMosquitto({ config });
    onTestFinished(() => broker.dispose());
    expect(broker.log()).not.toContain('Error');
  });
});
