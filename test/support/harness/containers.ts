import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './programs.js';

/** One service of docker-compose.yml, running. */
export interface Container {
  start(): Promise<void>;
  stop(): Promise<void>;
  kill(): Promise<void>;
  remove(): Promise<void>;
}

/** Whether a Docker engine on this machine answers. */
export async function dockerAnswers(): Promise<boolean> {
  const { PATCHBUS_TEST_CONTAINERS, DOCKER_HOST, XDG_RUNTIME_DIR } = process.env;
  if (PATCHBUS_TEST_CONTAINERS === 'false') return false;
  const dockerPaths = [
    '/var/run/docker.sock',
    join(XDG_RUNTIME_DIR ?? `/run/user/${process.getuid?.()}`, 'docker.sock'),
    join(homedir(), '.docker'),
    join(homedir(), '.testcontainers.properties'),
  ];
  // Loading testcontainers is slow, and every test file would pay for it.
  if (!DOCKER_HOST && !dockerPaths.some((path) => existsSync(path))) return false;
  const { getContainerRuntimeClient } = await import('testcontainers');
  const client = await getContainerRuntimeClient().catch(() => undefined);
  // The ports are published on the engine's loopback, which is out of reach if it runs elsewhere.
  return ['localhost', '127.0.0.1'].includes(client?.info.containerRuntime.host ?? '');
}

/** Starts a service of docker-compose.yml as a project of its own, published on the given loopback port. */
export async function startContainer(service: string, port: number): Promise<Container> {
  const { DockerComposeEnvironment } = await import('testcontainers');
  const root = fileURLToPath(new URL('../../..', import.meta.url));
  const project = await new DockerComposeEnvironment(root, 'docker-compose.yml')
    .withEnvironment({ [`PATCHBUS_${service.toUpperCase()}_PORT`]: String(port) })
    .withStartupTimeout(180_000)
    .up([service]);
  const id = project.getContainer(`${service}-1`).getId();
  const docker = async (...args: string[]): Promise<void> => void (await run('docker', [...args, id]));
  return {
    start: () => docker('start'),
    stop: () => docker('stop', '-t', '60'),
    kill: () => docker('stop', '--signal', 'KILL'),
    remove: async () => void (await project.down({ removeVolumes: true })),
  };
}
