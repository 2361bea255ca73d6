import type { ServerHttp2Stream } from 'node:http2';
import type { CallContext, Caller, Service } from '../server/contract.js';
import { type Codec, decodeRequest, encodeFramed, FRAME_PREFIX_BYTES } from '../wire/codec.js';
import { AgentKeeperError } from '../wire/error.js';
import { unaryRpcs } from '../wire/generated/rpcs.js';
import { INPUT_LIMITS } from '../wire/limits.js';
import type { RequestOf, UnaryName } from '../wire/operations.js';
import { LazyCaller, statusOf } from './caller.js';
import { type Connections, peerOf } from './connections.js';

const HEADERS = { ':status': 200, 'content-type': 'application/grpc+proto' };
const WITH_TRAILERS = { waitForTrailers: true, sendDate: false };
const SUCCESS = { 'grpc-status': '0' };

// The codes are those that gRPC prescribes.
const NOT_ONE_MESSAGE = new AgentKeeperError('UNIMPLEMENTED', 'a unary call takes exactly one whole request message');
const COMPRESSED = new AgentKeeperError('INTERNAL', 'the message is marked as compressed, but no grpc-encoding is set');

function ignore(): void {}

function sendSuccess(this: ServerHttp2Stream): void {
  this.sendTrailers(SUCCESS);
}

/** One uncompressed unary gRPC call on an HTTP/2 stream: reads its request, runs it and writes its answer. */
export class UnaryExchange extends LazyCaller implements CallContext {
  private chunks: Buffer[] = [];
  private receivedBytes = 0;
  /** Known once the prefix is in, which it includes. */
  private frameBytes = Number.POSITIVE_INFINITY;

  constructor(
    private readonly service: Service,
    private readonly connections: Connections,
    private readonly name: UnaryName,
    private readonly stream: ServerHttp2Stream,
    private readonly credential: string,
    readonly timeoutMs: number | undefined,
  ) {
    super();
  }

  get caller(): Caller {
    return this;
  }

  start(): void {
    // An error is followed by `close`, which is all that a waiting call needs to hear.
    this.stream.on('error', ignore);
    this.stream.on('data', (chunk: Buffer) => this.receive(chunk));
    this.stream.on('end', () => this.run());
  }

  onCancel(listener: (how: 'withdrawn' | 'disconnected') => void): void {
    const { peer } = this;
    const report = (): void => listener(this.connections.departureOf(peer));
    if (this.over) report();
    else this.stream.once('close', report);
  }

  protected authorization(): string {
    return this.credential;
  }

  protected findPeer(): string {
    return peerOf(this.stream.session?.socket);
  }

  /** Answered, or reset by the caller. */
  private get over(): boolean {
    const { stream } = this;
    return stream.destroyed || stream.closed || stream.headersSent;
  }

  private receive(chunk: Buffer): void {
    if (this.over) return;
    const hadPrefix = this.receivedBytes >= FRAME_PREFIX_BYTES;
    this.chunks.push(chunk);
    this.receivedBytes += chunk.length;
    if (!hadPrefix && this.receivedBytes >= FRAME_PREFIX_BYTES) this.readPrefix(this.joined());
    if (this.receivedBytes > this.frameBytes) this.fail(NOT_ONE_MESSAGE);
  }

  private readPrefix(start: Buffer): void {
    const length = start.readUInt32BE(1);
    this.frameBytes = FRAME_PREFIX_BYTES + length;
    if (start[0] !== 0) this.fail(COMPRESSED);
    else if (length > INPUT_LIMITS.messageBytes) {
      const message = `the request is ${length} bytes long; the limit is ${INPUT_LIMITS.messageBytes}`;
      this.fail(new AgentKeeperError('RESOURCE_EXHAUSTED', message));
    }
  }

  private joined(): Buffer {
    return this.chunks.length === 1 ? (this.chunks[0] as Buffer) : Buffer.concat(this.chunks);
  }

  private run(): void {
    if (this.over) return;
    try {
      if (this.receivedBytes !== this.frameBytes) throw NOT_ONE_MESSAGE;
      const codec = unaryRpcs[this.name].request as Codec<RequestOf<UnaryName>>;
      const request = decodeRequest(codec, this.joined().subarray(FRAME_PREFIX_BYTES));
      this.chunks = [];
      this.service.call(this.name, request, this).then(
        (response) => this.succeed(response),
        (error) => this.fail(error),
      );
    } catch (error) {
      this.fail(error);
    }
  }

  private succeed(response: unknown): void {
    if (this.over) return;
    try {
      const frame = encodeFramed(unaryRpcs[this.name].response as Codec<unknown>, response);
      this.stream.respond(HEADERS, WITH_TRAILERS);
      this.stream.on('wantTrailers', sendSuccess).end(frame);
    } catch (error) {
      this.fail(error);
    }
  }

  private fail(error: unknown): void {
    this.chunks = [];
    if (this.over) return;
    const { code, details } = statusOf(AgentKeeperError.from(error));
    this.stream.respond({ ...HEADERS, 'grpc-status': code, 'grpc-message': encodeURI(details) }, { endStream: true });
  }
}
