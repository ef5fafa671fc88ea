import { EventAdmin } from 'patchbus';
import { instrument } from 'patchbus/otel';
import { expect, it, vi } from 'vitest';
import { failure } from '../../support/bus.js';

vi.mock('@opentelemetry/api', () => {
  throw new Error('not installed');
});

it('gives the install command when the API is missing', async () => {
  await expect(instrument(new EventAdmin())).rejects.toEqual(failure('UNSUPPORTED', 'npm install @opentelemetry/api'));
});
