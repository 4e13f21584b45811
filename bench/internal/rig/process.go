package rig

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"time"
)

// patience bounds each wait for a server.
const patience = time.Minute

// A process leads a group of its own, which holds its workers too.
type process struct {
	pid    int
	exited chan struct{}
	// stop kills the group at most once, since its id may be given out again.
	stop func()
}

// Stop ends the server's processes. Its folder stays until the rig is closed,
// so that removing many files does not fall into the next measurement.
func (s *Server) Stop() {
	for _, p := range s.processes {
		p.stop()
	}
}

// start runs a program as part of s, with no environment but env, and waits
// until it listens on addr.
func (r *Rig) start(s *Server, addr string, env []string, args ...string) error {
	name := filepath.Base(args[0])
	if r.CPU != AnyCPU {
		args = append([]string{"taskset", "--cpu-list", strconv.Itoa(r.CPU)}, args...)
	}
	log, err := os.Create(filepath.Join(s.Dir, name+".log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = s.Dir, log, log, ownGroup()
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + s.Dir}, env...)
	if err := cmd.Start(); err != nil {
		return err
	}
	p := &process{pid: cmd.Process.Pid, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		_ = cmd.Wait()
	}()
	s.processes = append(s.processes, p)
	p.stop = sync.OnceFunc(func() {
		killGroup(p.pid) // nothing that it holds is worth a clean exit
		<-p.exited
	})
	r.Defer(p.stop)
	err = Await(r.ctx, 20*time.Millisecond, func() (bool, error) {
		select {
		case <-p.exited:
			return false, fmt.Errorf("it ended: %v", cmd.ProcessState)
		default:
		}
		conn, err := net.DialTimeout("tcp", addr, time.Second)
		return err == nil && conn.Close() == nil, nil
	})
	if err != nil {
		return fmt.Errorf("starting %s: %w", name, err)
	}
	return nil
}

// Logs returns the end of each server's log, which Close removes.
func (r *Rig) Logs() (text string) {
	const shown = 600
	paths, _ := filepath.Glob(filepath.Join(r.dir, "*", "*.log"))
	for _, path := range paths {
		if log, _ := os.ReadFile(path); len(log) > 0 {
			text += fmt.Sprintf("\n\nthe end of %s:\n%s", filepath.Base(path), log[max(0, len(log)-shown):])
		}
	}
	return text
}

// Await calls done at an interval until it says so or fails, for a minute at most.
func Await(ctx context.Context, interval time.Duration, done func() (bool, error)) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if err := Sleep(ctx, interval); err != nil {
			return err
		}
	}
}

// Sleep waits for d, or returns the error of ctx.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// Settle waits until the server has been all but idle for an interval.
func (s *Server) Settle(ctx context.Context, interval time.Duration) error {
	return s.Clock().Settle(ctx, interval)
}

// Settle waits until the clock has all but stood still for an interval.
func (c Clock) Settle(ctx context.Context, interval time.Duration) error {
	last := -time.Hour
	return Await(ctx, interval, func() (bool, error) {
		before := last
		last = c()
		return last-before < interval/20, nil
	})
}
