package direct

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A rawSocket makes its system calls without telling Go's scheduler, which is safe
// because they never block. Otherwise the scheduler wakes a thread to watch each burst
// of calls and hands the core to another, for about a tenth of a hit's cost.
type rawSocket struct {
	*net.TCPConn
	raw              syscall.RawConn
	reading, writing transfer
}

// A transfer is a Read or a Write in progress.
type transfer struct {
	buffer []byte
	done   int
	errno  syscall.Errno
	// try reports false if the socket is not ready. It is bound once, since that allocates.
	try func(fd uintptr) bool
}

func newSocket(c net.Conn) net.Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	s := &rawSocket{TCPConn: tcp, raw: raw}
	s.reading.try, s.writing.try = s.reading.receive, s.writing.send
	return s
}

// call moves what it can of the rest of the buffer.
func (t *transfer) call(trap, fd, flags uintptr) {
	for t.errno = unix.EINTR; t.errno == unix.EINTR; {
		rest := t.buffer[t.done:]
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(len(rest)), flags, 0, 0)
		if t.errno = errno; errno == 0 {
			t.done += int(n)
		}
	}
}

func (t *transfer) receive(fd uintptr) bool {
	t.call(unix.SYS_RECVFROM, fd, 0)
	return t.errno != unix.EAGAIN
}

func (t *transfer) send(fd uintptr) bool {
	for t.errno = 0; t.errno == 0 && t.done < len(t.buffer); {
		t.call(unix.SYS_SENDTO, fd, unix.MSG_NOSIGNAL)
	}
	return t.errno != unix.EAGAIN
}

// end returns the outcome, given that of waiting for the socket.
func (t *transfer) end(call string, err error) (int, error) {
	if t.buffer = nil; err == nil && t.errno != 0 {
		err = os.NewSyscallError(call, t.errno)
	}
	return t.done, err
}

// Read may have one caller at a time, and so may Write.
func (s *rawSocket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	t := &s.reading
	t.buffer, t.done = p, 0
	n, err := t.end("recvfrom", s.raw.Read(t.try))
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (s *rawSocket) Write(p []byte) (int, error) {
	t := &s.writing
	t.buffer, t.done = p, 0
	return t.end("sendto", s.raw.Write(t.try))
}
