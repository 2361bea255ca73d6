import { fileURLToPath } from 'node:url';
import { loadSync } from '@grpc/proto-loader';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decode, decodeRequest, encode } from '../../src/wire/codec.js';
import { AgentKeeperError } from '../../src/wire/error.js';
import {
  AgentCard,
  AgentInfo,
  Call,
  Capability,
  ElectionState,
  Event,
  EventBatch,
  Lease,
  RegisterRequest,
  Task,
} from '../../src/wire/generated/messages.js';
import { duplexRpcs, streamRpcs, unaryRpcs } from '../../src/wire/generated/rpcs.js';
import { pack, unpack } from '../../src/wire/pack.js';

const seeded = { seed: 1, numRuns: 300 };
const text = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 300, size: 'max' }),
  fc.constantFrom('__proto__', '\0', '\ufffd', '\ufeff', `\ufeff${'x'.repeat(100)}`, 'y'.repeat(20_000)),
);
const stock = loadSync('agentkeeper/v1/batch.proto', {
  includeDirs: [fileURLToPath(new URL('../../proto', import.meta.url))],
  longs: Number,
});

test('every string survives protobuf and MessagePack', () => {
  fc.assert(
    fc.property(text, text, (a, b) => {
      const card = AgentCard.create({ name: a, tools: [a, b], metadata: new Map([[a, b]]) });
      const request = RegisterRequest.create({ card });
      expect(decode(RegisterRequest, encode(RegisterRequest, request))).toEqual(request);
      expect(unpack(pack(request))).toEqual(request);
    }),
    seeded,
  );
});

test('the generated codecs agree with protobufjs in both directions', () => {
  const { responseSerialize, responseDeserialize } = stock['agentkeeper.v1.LeaseService'].RenewLease;
  const { response } = unaryRpcs.renewLease;
  fc.assert(
    fc.property(fc.string({ minLength: 1, maxLength: 400, size: 'max' }), fc.maxSafeNat(), (taskId, n) => {
      const ours = { lease: Lease.create({ taskId, token: n + 1, expiresAt: 1_700_000_000_123 }) };
      const theirs = {
        lease: { taskId, token: { value: n + 1 }, expiresAt: { seconds: 1_700_000_000, nanos: 123e6 } },
      };
      expect(responseDeserialize(encode(response, ours))).toEqual(theirs);
      expect(decode(response, responseSerialize(theirs))).toEqual(ours);
    }),
    seeded,
  );
});

test('an event keeps its payload', () => {
  const event = Event.create({ topic: 't', payload: { type: 'Lease', value: Lease.create({ fence: 2 ** 52 }) } });
  expect(decode(Event, encode(Event, event))).toEqual(event);
});

test.each([
  ['agent', 'AgentInfo', AgentInfo, { agentId: 'a' }],
  ['lease', 'Lease', Lease, { taskId: 't' }],
  ['election', 'ElectionState', ElectionState, { group: 'g' }],
  ['task', 'Task', Task, { id: 'i' }],
])('a batched event with its %s agrees with protobufjs in both directions', (field, type, codec, value) => {
  const { responseSerialize, responseDeserialize } = stock['agentkeeper.v1.RegistryService'].WatchEvents;
  const common = { topic: 't', sequenceNumber: 2 ** 40 };
  const payload = { type, value: codec.create(value) };
  const ours = { events: [{ ...common, occurredAt: 5001, reason: 'EXPIRED', payload }], sequence: 7 };
  const theirs = {
    events: [{ ...common, occurredAt: { seconds: 5, nanos: 1e6 }, reason: 2, [field]: value }],
    sequence: 7,
  };
  expect(responseDeserialize(encode(EventBatch, ours))).toEqual(theirs);
  expect(decode(EventBatch, responseSerialize(theirs))).toEqual(ours);
});

test('a copy equals its original, and shares nothing with it', () => {
  const card = AgentCard.create({ tools: ['a'], capabilities: [Capability.create()], metadata: new Map([['k', 'v']]) });
  const events = [
    Event.create({ payload: { type: 'AgentInfo', value: AgentInfo.create({ card }) } }),
    Event.create({ payload: { type: 'Task', value: Task.create({ input: Buffer.from('x') }) } }),
    Event.create({ topic: 'no payload' }),
  ];
  const call = Call.create({ request: { type: 'register', value: RegisterRequest.create({ card }) } });
  const objectsIn = (value) => (typeof value === 'object' ? [value, ...Object.values(value).flatMap(objectsIn)] : []);
  for (const [original, copy] of [...events.map((event) => [event, Event.copy(event)]), [call, Call.copy(call)]]) {
    expect(copy).toEqual(original);
    const originals = new Set(objectsIn(original));
    expect(objectsIn(copy).filter((object) => originals.has(object))).toEqual([]);
  }
});

test('arbitrary bytes decode, or fail as INVALID_ARGUMENT', () => {
  const codecs = Object.values({ ...unaryRpcs, ...streamRpcs, ...duplexRpcs }).flatMap((rpc) => [
    rpc.request,
    rpc.response,
  ]);
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 64, max: 140 }), (bytes) => {
      for (const codec of codecs) {
        try {
          decode(codec, Buffer.from(bytes));
        } catch (error) {
          if (!(error instanceof AgentKeeperError) || error.code !== 'INVALID_ARGUMENT') throw error;
        }
      }
    }),
    seeded,
  );
});

test('a request of countless empty values is refused, naming the limit', () => {
  const emptyCalls = Buffer.alloc(4 * 1024 * 1024, Buffer.from([10, 0]));
  expect(() => decodeRequest(duplexRpcs.batch.request, emptyCalls)).toThrow('limit of 200000 values');
});
