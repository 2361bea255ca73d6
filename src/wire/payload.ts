import { type Codec, decode, NO_BYTES } from './codec.js';
import { AgentInfo, ElectionState, Lease, Task } from './generated/messages.js';
import type { Reader } from './reader.js';
import type { Writer } from './writer.js';

/** What an event is about: a `google.protobuf.Any` on the wire. */
export type Payload =
  | { type: 'AgentInfo'; value: AgentInfo }
  | { type: 'Lease'; value: Lease }
  | { type: 'ElectionState'; value: ElectionState }
  | { type: 'Task'; value: Task };

const URL_PREFIX = 'type.googleapis.com/agentkeeper.v1.';
const TYPES = ['AgentInfo', 'Lease', 'ElectionState', 'Task'];
const URLS_BY_TYPE = new Map(TYPES.map((type) => [type, Buffer.from(URL_PREFIX + type)]));
const TYPES_BY_URL = new Map(TYPES.map((type) => [URL_PREFIX + type, type]));

export function codecOf(type: string): Codec<Payload['value']> | undefined {
  switch (type) {
    case 'AgentInfo':
      return AgentInfo;
    case 'Lease':
      return Lease;
    case 'ElectionState':
      return ElectionState;
    case 'Task':
      return Task;
    default:
      return undefined;
  }
}

export function writePayload(writer: Writer, { type, value }: Payload): void {
  const any = writer.begin();
  writer.uint32(10);
  writer.bytes(URLS_BY_TYPE.get(type) as Buffer);
  writer.uint32(18);
  const inner = writer.begin();
  codecOf(type)?.write(writer, value);
  writer.end(inner);
  writer.end(any);
}

export function copyPayload({ type, value }: Payload): Payload {
  return { type, value: codecOf(type)?.copy(value) } as Payload;
}

/** Gives `undefined` for a type that this version does not know. */
export function readPayload(reader: Reader): Payload | undefined {
  const end = reader.limit();
  let type = '';
  let value: Payload['value'] | undefined;
  let early = NO_BYTES;
  while (reader.pos < end) {
    const tag = reader.uint32();
    const codec = codecOf(type);
    if (tag === 10) type = TYPES_BY_URL.get(reader.string()) ?? '';
    else if (tag === 18 && codec) value = codec.read(reader, reader.limit());
    else if (tag === 18) early = reader.bytes();
    else reader.skip(tag);
  }
  reader.expect(end);
  const codec = codecOf(type);
  return codec && ({ type, value: value ?? decode(codec, early as Buffer) } as Payload);
}
