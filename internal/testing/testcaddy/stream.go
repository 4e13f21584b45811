package testcaddy

import (
	"bufio"
	"net/http"
	"strings"
)

// An Event is one server-sent event.
type Event struct{ Name, ID, Data string }

// A Stream is an open event stream. Reads fail the test a minute after it was opened.
type Stream struct {
	node  *Node
	lines *bufio.Scanner
}

// Events opens a team's event stream, with header names and values in turn.
func (n *Node) Events(token string, header ...string) *Stream {
	n.tb.Helper()
	resp, err := n.send(http.MethodGet, n.URL+"/remote_config/"+token+"/events", "", header)
	if err != nil {
		n.tb.Fatal(err)
	}
	n.tb.Cleanup(func() { _ = resp.Body.Close() })
	if resp.StatusCode != http.StatusOK || !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/event-stream") {
		n.tb.Fatalf("no event stream: %s %v", resp.Status, resp.Header)
	}
	return &Stream{n, bufio.NewScanner(resp.Body)}
}

// Next returns the next event with data, or the zero event if the server has
// ended the stream in good order.
func (s *Stream) Next() Event {
	s.node.tb.Helper()
	var event Event
	for s.lines.Scan() {
		if s.lines.Text() == "" && event.Data != "" {
			return event
		}
		switch field, value, _ := strings.Cut(s.lines.Text(), ": "); field {
		case "event":
			event.Name = value
		case "id":
			event.ID = value
		case "data":
			event.Data += value
		}
	}
	if err := s.lines.Err(); err != nil {
		s.node.tb.Fatalf("reading events: %v", err)
	}
	return Event{}
}
