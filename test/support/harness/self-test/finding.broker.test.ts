import { afterAll, afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { requireTools, startKafka, startMosquitto, startProxy, startRabbitMq, temporaryFolder } from '../index.js';
import { answers } from '../ports.js';
import { ask, runNode } from './child.js';

const existing = await startMosquitto({ own: true });
afterAll(() => existing?.dispose());
afterEach(() => vi.unstubAllEnvs());

describe.skipIf(!existing)('a URL in the environment', () => {
  it('is used as it is, and its broker is never stopped', async () => {
    vi.stubEnv('PATCHBUS_TEST_MQTT_URL', existing.url);
    const broker = await startMosquitto();
    expect(broker).toMatchObject({
      source: 'environment',
      url: existing.url,
      port: existing.port,
      controllable: false,
    });
    for (const name of ['stop', 'kill', 'start', 'restart']) await expect(broker[name]()).rejects.toThrow('own: true');
    await broker.dispose();
    expect(await answers(existing.host, existing.port)).toBe(true);
  });

  it.each([{ own: true }, { config: ['max_qos 1'] }])('is ignored for %j', async (options) => {
    vi.stubEnv('PATCHBUS_TEST_MQTT_URL', existing.url);
    const broker = await startMosquitto(options);
    onTestFinished(() => broker.dispose());
    expect(broker).toMatchObject({ source: 'process', controllable: true });
    expect(broker.port).not.toBe(existing.port);
  });

  it('gives no rabbitmqctl, class path or Kafka proxy', async () => {
    vi.stubEnv('PATCHBUS_TEST_AMQP_URL', `amqp://127.0.0.1:${existing.port}`);
    vi.stubEnv('PATCHBUS_TEST_KAFKA_URL', `kafka://127.0.0.1:${existing.port}`);
    await expect((await startRabbitMq()).ctl('status')).rejects.toThrow('own: true');
    const kafka = await startKafka();
    expect(() => kafka.classPath).toThrow('own: true');
    await expect(startProxy(kafka)).rejects.toThrow('own: true');
  });

  it('fails, without showing the password, when nothing answers there', async () => {
    const stopped = await startMosquitto({ users: { user: 'hunter2' } });
    onTestFinished(() => stopped.dispose());
    await stopped.stop();
    vi.stubEnv('PATCHBUS_TEST_MQTT_URL', stopped.url);
    await expect(startMosquitto()).rejects.toThrow(
      new Error(
        `Nothing answers at mqtt://127.0.0.1:${stopped.port}. Start that broker, or unset PATCHBUS_TEST_MQTT_URL.`,
      ),
    );
  });
});

describe('a broker or tool that is unavailable', () => {
  const emptyEnvironment = { PATH: temporaryFolder(), PATCHBUS_TEST_INSTALL: 'false' };
  const vitest = [
    'node_modules/vitest/vitest.mjs',
    'run',
    '--root=.',
    '-c=test/support/harness/self-test/fixtures/vitest.config.ts',
  ];
  const note = 'Skipped what needs Kafka: could not find java.\n  Run: sudo apt-get install default-jdk-headless\n';

  it('is named at the end of a test run, with the command that fixes it', async () => {
    const { code, stdout, stderr } = await runNode(vitest, emptyEnvironment);
    expect(stdout).toContain('1 skipped');
    expect(stderr.slice(-note.length)).toBe(note);
    expect(code).toBe(0);
  });

  it('fails a test run under CI=true', async () => {
    const { code, stderr } = await runNode(vitest, { ...emptyEnvironment, CI: 'true' });
    expect(stderr).toContain('Cannot get Kafka, and CI=true allows no skipping');
    expect(stderr).toContain('apt-get install default-jdk-headless');
    expect(code).toBe(1);
  });

  it('is named at the end of a script', async () => {
    expect(await runNode(ask('startKafka'), emptyEnvironment)).toEqual({
      code: 0,
      stdout: '{}\n',
      stderr: `\n${note}`,
    });
  });

  it('follows the same rules for tools', async () => {
    const tools = ask('requireTools', 'mosquitto_pub', 'mosquitto_sub', 'kcat');
    const [skipped, failed] = await Promise.all([
      runNode(tools, emptyEnvironment),
      runNode(tools, { ...emptyEnvironment, CI: 'true' }),
    ]);
    expect(skipped).toMatchObject({ code: 0, stdout: '{"answer":false}\n' });
    expect(failed.code).toBe(1);
    for (const { stderr } of [skipped, failed]) expect(stderr).toContain('apt-get install mosquitto-clients kcat');
  });

  it('does not include a misspelt tool, which is an error', async () => {
    await expect(requireTools('kafkacat')).rejects.toThrow('knows no tool "kafkacat"');
  });
});
