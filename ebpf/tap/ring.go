//go:build linux && (amd64 || arm64)

package tap

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// longestRecord is more than the largest piece in tap.c with its headers.
const longestRecord = 192 << 10

// A ring is the reading end of a BPF ring buffer. The library's reader maps the
// data twice over, which doubles what it adds to the resident size. This one
// maps only as much of the second copy as one record can reach into.
type ring struct {
	file               *os.File
	consumer, producer []byte // each starts with that side's position
	data               []byte
	mask               uint64
}

func openRing(m *ebpf.Map) (*ring, error) {
	fd, err := unix.FcntlInt(uintptr(m.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the ring: %w", err)
	}
	page, size := os.Getpagesize(), int(m.MaxEntries())
	r := &ring{mask: uint64(size - 1)}
	errs := []error{unix.SetNonblock(fd, true), nil, nil} // so that the runtime polls it
	r.consumer, errs[1] = unix.Mmap(fd, 0, page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	r.producer, errs[2] = unix.Mmap(fd, int64(page), page+size+longestRecord, unix.PROT_READ, unix.MAP_SHARED)
	r.file = os.NewFile(uintptr(fd), "ring")
	if err := errors.Join(append(errs, r.file.SetReadDeadline(time.Time{}))...); err != nil {
		r.Close()
		return nil, fmt.Errorf("map the ring: %w", err)
	}
	r.data = r.producer[page:]
	return r, nil
}

func (r *ring) Close() error {
	return errors.Join(unix.Munmap(r.consumer), unix.Munmap(r.producer), r.file.Close())
}

func position(page []byte) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(&page[0])) }

// backlog returns how many bytes are waiting.
func (r *ring) backlog() uint64 { return position(r.producer).Load() - position(r.consumer).Load() }

// drain passes on every record that had been begun when it was called, and
// reports whether there was any. A record is valid during the call.
func (r *ring) drain(take func(record []byte)) (some bool) {
	read := position(r.consumer)
	for at, end := read.Load(), position(r.producer).Load(); at < end; some = true {
		record := r.data[at&r.mask:]
		header := (*atomic.Uint32)(unsafe.Pointer(&record[0])).Load()
		if header&unix.BPF_RINGBUF_BUSY_BIT != 0 {
			time.Sleep(100 * time.Microsecond)
			continue
		}
		size := unix.BPF_RINGBUF_HDR_SZ + header&^unix.BPF_RINGBUF_DISCARD_BIT
		if header&unix.BPF_RINGBUF_DISCARD_BIT == 0 {
			take(record[unix.BPF_RINGBUF_HDR_SZ:size])
		}
		at += uint64(size+7) &^ 7
		read.Store(at)
	}
	return some
}

// wait returns when so many bytes are waiting or a probe wakes it, and at once if
// interrupt has been called since the last wait returned.
func (r *ring) wait(backlog uint64) {
	if raw, err := r.file.SyscallConn(); err == nil {
		_ = raw.Read(func(uintptr) bool { // an error is the interruption
			enough := r.backlog() >= backlog
			backlog = 1 // it is asked again only when woken
			return enough
		})
	}
	_ = r.file.SetReadDeadline(time.Time{}) // openRing has seen that it works
}

func (r *ring) interrupt() { _ = r.file.SetReadDeadline(time.Unix(1, 0)) }
