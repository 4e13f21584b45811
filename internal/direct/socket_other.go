//go:build !linux

package direct

import "net"

func newSocket(c net.Conn) net.Conn { return c }
