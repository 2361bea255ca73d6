import type { Server, ServerUnaryCall, ServerWritableStream, sendUnaryData } from '@grpc/grpc-js';
import type { CallContext, Service } from '../server/contract.js';
import { type Codec, decodeRequest, encode } from '../wire/codec.js';
import { AgentKeeperError } from '../wire/error.js';
import { streamRpcs, unaryRpcs } from '../wire/generated/rpcs.js';
import type { RequestOf, ResponseOf, StreamName, UnaryName } from '../wire/operations.js';
import { GrpcCaller, statusOf, timeoutOf } from './caller.js';
import type { Connections } from './connections.js';

/** Handlers decode for themselves, because grpc-js reports a failure to decode as INTERNAL. */
export const asBytes = (bytes: Buffer): Buffer => bytes;

class UnaryContext implements CallContext {
  readonly caller: GrpcCaller;
  readonly timeoutMs: number | undefined;

  constructor(
    private readonly rpc: ServerUnaryCall<Buffer, unknown>,
    private readonly connections: Connections,
  ) {
    this.caller = new GrpcCaller(rpc);
    this.timeoutMs = timeoutOf(rpc);
  }

  onCancel(listener: (how: 'withdrawn' | 'disconnected') => void): void {
    const { peer } = this.caller;
    const report = (): void => listener(this.connections.departureOf(peer));
    if (this.rpc.cancelled) report();
    else this.rpc.once('cancelled', report);
  }
}

/** Serves the unary calls that `shortcutUnaryCalls` leaves to grpc-js, such as compressed ones. */
export function addUnaryCalls(server: Server, service: Service, connections: Connections): void {
  for (const name of Object.keys(unaryRpcs) as UnaryName[]) {
    const { path, request, response } = unaryRpcs[name];
    const handle = (rpc: ServerUnaryCall<Buffer, unknown>, reply: sendUnaryData<unknown>): void => {
      try {
        const message = decodeRequest(request as Codec<RequestOf<UnaryName>>, rpc.request);
        service.call(name, message, new UnaryContext(rpc, connections)).then(
          (value) => reply(null, value),
          (error: AgentKeeperError) => reply(statusOf(error)),
        );
      } catch (error) {
        reply(statusOf(AgentKeeperError.from(error)));
      }
    };
    server.register(path, handle, (value) => encode(response as Codec<unknown>, value), asBytes, 'unary');
  }
}

/** Encodes each object once, however many watchers are sent it in one turn of the event loop. */
function sharedEncoder<T extends object>(codec: Codec<T>): (message: T) => Buffer {
  const encoded = new Map<T, Buffer>();
  return (message) => {
    let bytes = encoded.get(message);
    if (!bytes) {
      if (encoded.size === 0) setImmediate(() => encoded.clear());
      bytes = encode(codec, message);
      encoded.set(message, bytes);
    }
    return bytes;
  };
}

/** What a stream may have queued for a slow reader, besides the message that takes it past this. */
const QUEUED_BYTES = 256 * 1024;

export function addStreams(server: Server, service: Service): void {
  for (const name of Object.keys(streamRpcs) as StreamName[]) {
    const { path, request, response } = streamRpcs[name];
    const toBytes = sharedEncoder(response as Codec<ResponseOf<StreamName>>);
    const handle = (rpc: ServerWritableStream<Buffer, Buffer>): void => {
      // grpc-js turns an `error` event into the status, and sends it after what is queued.
      const end = (error?: AgentKeeperError): void => void (error ? rpc.emit('error', statusOf(error)) : rpc.end());
      let queuedBytes = 0;
      let resume = (): void => {};
      const send = (message: ResponseOf<StreamName>): boolean => {
        const bytes = toBytes(message);
        // Tiny messages cost more than their length to hold.
        const cost = bytes.length + 256;
        queuedBytes += cost;
        rpc.write(bytes, () => {
          queuedBytes -= cost;
          if (queuedBytes === 0) resume();
        });
        return queuedBytes < QUEUED_BYTES;
      };
      try {
        const message = decodeRequest(request as Codec<RequestOf<StreamName>>, rpc.request);
        const subscription = service.stream(name, message, { caller: new GrpcCaller(rpc) }, { send, end });
        resume = () => subscription.resume();
        rpc.once('cancelled', () => subscription.close());
      } catch (error) {
        end(AgentKeeperError.from(error));
      }
    };
    server.register(path, handle, asBytes, asBytes, 'serverStream');
  }
}
