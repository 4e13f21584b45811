package load

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"strconv"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// Chrome's flow-control windows.
const (
	streamWindow = 6 << 20
	connWindow   = 15 << 20
)

type h2 struct {
	host    string
	out     *bufio.Writer
	framer  *http2.Framer
	block   bytes.Buffer
	encoder *hpack.Encoder
	decoder *hpack.Decoder
	stream  uint32
	// consumed is how much of the connection's window has not been given back.
	consumed uint32
}

func newHTTP2(conn *tls.Conn, host string) (*h2, error) {
	if err := conn.Handshake(); err != nil {
		return nil, err
	}
	if got := conn.ConnectionState().NegotiatedProtocol; got != http2.NextProtoTLS {
		return nil, fmt.Errorf("the server chose the protocol %q", got)
	}
	h := &h2{host: host, out: bufio.NewWriter(conn), decoder: hpack.NewDecoder(4096, nil), stream: 1}
	h.encoder = hpack.NewEncoder(&h.block)
	h.framer = http2.NewFramer(h.out, conn)
	h.framer.SetReuseFrames()
	// Here and below, the buffer keeps a write's error for its Flush.
	_, _ = h.out.WriteString(http2.ClientPreface)
	_ = h.framer.WriteSettings(http2.Setting{ID: http2.SettingEnablePush}, http2.Setting{ID: http2.SettingInitialWindowSize, Val: streamWindow})
	_ = h.framer.WriteWindowUpdate(0, connWindow)
	return h, h.out.Flush()
}

func (h *h2) exchange(req Request, resp *Response) error {
	h.block.Reset()
	h.field(":method", "GET")
	h.field(":scheme", "https")
	h.field(":authority", h.host)
	h.field(":path", req.Path)
	for _, header := range browserHeaders {
		h.field(header[0], header[1])
	}
	h.field("accept-encoding", req.AcceptEncoding)
	h.field("if-none-match", req.IfNoneMatch)
	if h.consumed > connWindow/2 {
		_ = h.framer.WriteWindowUpdate(0, h.consumed)
		h.consumed = 0
	}
	_ = h.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: h.stream, BlockFragment: h.block.Bytes(), EndStream: true, EndHeaders: true})
	h.stream += 2
	if err := h.out.Flush(); err != nil {
		return err
	}
	return h.read(resp)
}

func (h *h2) field(name, value string) {
	if value != "" {
		_ = h.encoder.WriteField(hpack.HeaderField{Name: name, Value: value})
	}
}

func (h *h2) read(resp *Response) error {
	h.decoder.SetEmitFunc(func(f hpack.HeaderField) {
		if f.Name == ":status" {
			resp.Status, _ = strconv.Atoi(f.Value) // no check accepts the 0 of a failure
		}
		note(resp, f.Name, f.Value)
	})
	for {
		frame, err := h.framer.ReadFrame()
		if err != nil {
			return err
		}
		switch f := frame.(type) {
		case *http2.HeadersFrame:
			_, err := h.decoder.Write(f.HeaderBlockFragment())
			if err = errors.Join(err, h.decoder.Close()); err != nil || f.StreamEnded() {
				return err
			}
		case *http2.DataFrame:
			resp.Body = append(resp.Body, f.Data()...)
			if h.consumed += f.Length; f.StreamEnded() {
				return nil
			}
		case *http2.SettingsFrame:
			if !f.IsAck() {
				_ = h.framer.WriteSettingsAck()
			}
		case *http2.RSTStreamFrame:
			// A server may reset a stream that it has already finished.
			if f.StreamID == h.stream-2 {
				return fmt.Errorf("the server reset the stream: %v", f.ErrCode)
			}
		case *http2.GoAwayFrame:
			return fmt.Errorf("the server went away: %v", f.ErrCode)
		}
	}
}
