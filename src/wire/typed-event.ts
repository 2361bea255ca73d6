// The codec of TypedEvent, which is how a batch carries an Event.
import { type Event, LossReason } from './generated/messages.js';
import { codecOf, type Payload } from './payload.js';
import type { Reader } from './reader.js';
import type { Writer } from './writer.js';

const TAGS: Record<Payload['type'], number> = { AgentInfo: 50, Lease: 58, ElectionState: 66, Task: 74 };
const TYPES = new Map(Object.entries(TAGS).map(([type, tag]) => [tag, type]));

export function writeTypedEvent(writer: Writer, { topic, sequenceNumber, occurredAt, reason, payload }: Event): void {
  const event = writer.begin();
  writer.uint32(10);
  writer.string(topic);
  writer.uint32(24);
  writer.uint64(sequenceNumber);
  writer.uint32(34);
  writer.timestamp(occurredAt);
  if (reason !== 'UNSPECIFIED') {
    writer.uint32(40);
    writer.uint32(LossReason.indexOf(reason));
  }
  if (payload) {
    writer.uint32(TAGS[payload.type]);
    const value = writer.begin();
    codecOf(payload.type)?.write(writer, payload.value);
    writer.end(value);
  }
  writer.end(event);
}

export function readTypedEvent(reader: Reader): Event {
  const end = reader.limit();
  const event: Event = { topic: '', payload: undefined, sequenceNumber: 0, occurredAt: 0, reason: 'UNSPECIFIED' };
  while (reader.pos < end) {
    const tag = reader.uint32();
    if (tag === 10) event.topic = reader.string();
    else if (tag === 24) event.sequenceNumber = reader.uint64();
    else if (tag === 34) event.occurredAt = reader.timestamp();
    else if (tag === 40) event.reason = LossReason[reader.uint32()] ?? 'UNSPECIFIED';
    else {
      const type = TYPES.get(tag);
      if (type) event.payload = { type, value: codecOf(type)?.read(reader, reader.limit()) } as Payload;
      else reader.skip(tag);
    }
  }
  reader.expect(end);
  return event;
}
