package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
)

// The few messages needed here are built by hand, so that the benchmark needs no protoc.
type rawCodec struct{}

func (rawCodec) Name() string { return "proto" }

func (rawCodec) Marshal(value any) (mem.BufferSlice, error) {
	return mem.BufferSlice{mem.SliceBuffer(value.([]byte))}, nil
}

// A function reads the message in a pooled buffer, as gRPC's own codec does for generated code.
func (rawCodec) Unmarshal(data mem.BufferSlice, value any) error {
	if read, ok := value.(func([]byte)); ok {
		buffer := data.MaterializeToBuffer(mem.DefaultBufferPool())
		defer buffer.Free()
		read(buffer.ReadOnlyData())
	} else {
		*value.(*[]byte) = data.Materialize()
	}
	return nil
}

func put[T string | []byte](message []byte, number protowire.Number, value T) []byte {
	return protowire.AppendBytes(protowire.AppendTag(message, number, protowire.BytesType), []byte(value))
}

func putNumber(message []byte, number protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(message, number, protowire.VarintType), value)
}

// each visits every value of one field: a nested message's contents, or a number's varint.
func each(message []byte, wanted protowire.Number, visit func(value []byte)) {
	for len(message) > 0 {
		number, kind, tagLength := protowire.ConsumeTag(message)
		end := tagLength + protowire.ConsumeFieldValue(number, kind, message[tagLength:])
		if value := message[tagLength:end]; number == wanted {
			if kind == protowire.BytesType {
				value, _ = protowire.ConsumeBytes(value)
			}
			visit(value)
		}
		message = message[end:]
	}
}

func get(message []byte, number protowire.Number) (found []byte) {
	each(message, number, func(value []byte) { found = value })
	return found
}

func dial() []*grpc.ClientConn {
	conns := make([]*grpc.ClientConn, *connections)
	for i := range conns {
		conns[i] = must(grpc.NewClient(endpoints()[i%len(endpoints())],
			grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDefaultCallOptions(grpc.ForceCodecV2(rawCodec{}))))
	}
	return conns
}

func invoke(conn *grpc.ClientConn, method string, request []byte) (reply []byte, err error) {
	err = conn.Invoke(ctx, "/agentkeeper.v1."+method, request, &reply)
	return reply, err
}

func register(conn *grpc.ClientConn) []byte {
	return get(must(invoke(conn, "RegistryService/Register", putNumber(put(nil, 1, put(nil, 1, "bench")), 2, 600))), 1)
}

func unaryLeases() any {
	conns := dial()
	agent := register(conns[0])
	return measure(*inFlight, func(id int, m *meter) {
		for n := 0; m.running(); n++ {
			request := put(put(nil, 1, fmt.Sprintf("%s%d-%d", prefix, id, n)), 2, agent)
			sent := time.Now()
			reply, err := invoke(conns[id%len(conns)], "LeaseService/AcquireLease", request)
			m.record(sent, err == nil && get(reply, 2) != nil)
			if err != nil {
				continue
			}
			sent = time.Now()
			_, err = invoke(conns[id%len(conns)], "LeaseService/ReleaseLease", put(request, 3, get(get(reply, 1), 3)))
			m.record(sent, err == nil)
		}
	})
}

// decoded holds a message's fields by number, as a generated struct would.
type decoded struct {
	texts   [3]string
	numbers [8]uint64
}

// decode visits every field, copying the first few strings and entering the nested messages that it is told of.
func (d *decoded) decode(message []byte, nested func(number protowire.Number, value []byte) bool) {
	for len(message) > 0 {
		number, kind, length := protowire.ConsumeTag(message)
		message = message[length:]
		if kind == protowire.VarintType {
			d.numbers[number%8], length = protowire.ConsumeVarint(message)
		} else {
			var value []byte
			if value, length = protowire.ConsumeBytes(message); !nested(number, value) {
				d.texts[number%3] = string(value)
			}
		}
		message = message[length:]
	}
}

// decodeEvent decodes all of a lease event, as etcd's client does with its own.
func decodeEvent(message []byte) *[3]decoded {
	parts := new([3]decoded)
	event, lease, small := &parts[0], &parts[1], &parts[2]
	flat := func(value []byte) bool { small.decode(value, nil); return true }
	event.decode(message, func(number protowire.Number, value []byte) bool {
		if number == 7 {
			lease.decode(value, func(number protowire.Number, value []byte) bool { return number > 2 && flat(value) })
		}
		return number == 7 || (number == 4 && flat(value))
	})
	return parts
}

func watchEvents() any {
	conns := dial()
	writer := dial()[0]
	agent := register(writer)
	return fanOut(func(i int) func() int {
		stream := must(conns[i%len(conns)].NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, "/agentkeeper.v1.RegistryService/WatchEvents"))
		stream.SendMsg(put(nil, 1, "lease.acquired"))
		stream.CloseSend()
		receive := func() int {
			var events []*[3]decoded
			must(0, stream.RecvMsg(func(batch []byte) {
				each(batch, 1, func(event []byte) { events = append(events, decodeEvent(event)) })
			}))
			return len(events)
		}
		receive()
		return receive
	}, func(key string) { must(invoke(writer, "LeaseService/AcquireLease", put(put(nil, 1, key), 2, agent))) })
}

// flood offers acquires at a fixed rate on batch streams, whatever the answers. What flow control
// keeps from being sent in time is counted as offered but not sent.
func flood() any {
	const callsPerBatch, acquireLeaseField = 1000, 16
	var sent, served, shed, failed atomic.Int64
	conns := dial()
	agent := register(conns[0])
	bounded, cancel := context.WithTimeout(ctx, *duration)
	defer cancel()
	var group sync.WaitGroup
	for id, conn := range conns {
		var batch []byte
		for n := range callsPerBatch {
			acquire := put(put(nil, 1, fmt.Sprintf("%s%d-%d", prefix, id, n)), 2, agent)
			batch = put(batch, 1, put(putNumber(nil, 1, uint64(n+1)), acquireLeaseField, acquire))
		}
		both := &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}
		stream := must(conn.NewStream(bounded, both, "/agentkeeper.v1.BatchService/Batch"))
		group.Go(func() {
			interval := time.Second * time.Duration(callsPerBatch*len(conns)) / time.Duration(*rate)
			for due := time.Now(); stream.SendMsg(batch) == nil; time.Sleep(time.Until(due)) {
				sent.Add(callsPerBatch)
				due = due.Add(interval)
			}
		})
		group.Go(func() {
			for replies := []byte(nil); stream.RecvMsg(&replies) == nil; {
				each(replies, 1, func(reply []byte) {
					switch code := get(reply, 2); {
					case code == nil:
						served.Add(1)
					case codes.Code(code[0]) == codes.ResourceExhausted:
						shed.Add(1)
					default:
						failed.Add(1)
					}
				})
			}
		})
	}
	group.Wait()
	offered := int64(float64(*rate) * duration.Seconds())
	return map[string]int64{"offered": offered, "sent": sent.Load(), "served": served.Load(), "shed": shed.Load(), "failed": failed.Load()}
}
