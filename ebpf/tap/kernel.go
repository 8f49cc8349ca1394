//go:build linux && (amd64 || arm64)

package tap

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"

	linux "github.com/hmeter/hmeter/internal/base/kernel"
)

// kernel is the loaded program, its maps and its ring. Nothing is pinned, so it
// all goes with this process.
type kernel struct {
	bpfObjects
	ring  *ringbuf.Reader
	multi bool // one link takes all the probes of a file
}

func loadKernel(multi bool) (*kernel, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	if multi {
		spec.Programs["probe"].AttachType = ebpf.AttachTraceUprobeMulti
	}
	k := &kernel{multi: multi}
	if err := spec.LoadAndAssign(&k.bpfObjects, nil); err != nil {
		return nil, fmt.Errorf("the tap needs root, and Linux 5.15 with uprobes (%w): %w", errors.ErrUnsupported, err)
	}
	if k.ring, err = ringbuf.NewReader(k.Events); err != nil {
		return nil, errors.Join(fmt.Errorf("open the ring buffer: %w", err), k.bpfObjects.Close())
	}
	return k, nil
}

func (k *kernel) Close() error { return errors.Join(k.ring.Close(), k.bpfObjects.Close()) }

// haveMulti reports whether uprobe_multi links can be used. They come off much
// faster than perf events, but before Linux 6.10 they miss a process's threads.
func haveMulti() bool {
	return linux.AtLeast(6, 10) && features.HaveBPFLinkUprobeMulti() == nil
}

// attach probes the sites of a file in one process, in their order. After an
// error, the links that it returns are still to be closed.
func (k *kernel) attach(p *process, f mappedFile, sites []site) ([]io.Closer, error) {
	file, err := link.OpenExecutable(f.path())
	if err != nil {
		return nil, err
	}
	all := link.UprobeMultiOptions{PID: uint32(p.pid)}
	for _, s := range sites {
		all.Addresses = append(all.Addresses, s.offset)
		all.Cookies = append(all.Cookies, p.serial<<32|uint64(s.op))
	}
	if k.multi {
		l, err := file.UprobeMulti(nil, k.Probe, &all)
		if err != nil {
			return nil, err
		}
		return []io.Closer{l}, nil
	}
	var links []io.Closer
	for i, offset := range all.Addresses {
		if offset == 0 {
			return links, ErrUnverified // the library would take it as a request to read the symbols
		}
		l, err := file.Uprobe("hmeter", k.Probe, &link.UprobeOptions{Address: offset, PID: p.pid, Cookie: all.Cookies[i]})
		if err != nil {
			return links, err
		}
		links = append(links, l)
	}
	return links, nil
}

// detach closes links side by side, since each waits for the kernel.
func detach(links []io.Closer) {
	var closing sync.WaitGroup
	for _, l := range links {
		closing.Go(func() { l.Close() })
	}
	closing.Wait()
}

// sweep removes what the probes of a process left in the maps.
func (k *kernel) sweep(serial uint64) {
	for _, m := range []*ebpf.Map{k.Conns, k.Calls} {
		// Batches walk the buckets. A walk by key would start again whenever
		// another process's probes removed the key that it stood on.
		var cursor ebpf.MapBatchCursor
		keys := make([]bpfKey, 256)
		var values any = make([]bpfConn, len(keys)) // BatchLookup wants the map's own type
		if m == k.Calls {
			values = make([]bpfCall, len(keys))
		}
		for err, n := error(nil), 0; err == nil; {
			n, err = m.BatchLookup(&cursor, keys, values, nil)
			for _, key := range keys[:n] {
				if key.Process == serial {
					_ = m.Delete(key) // it fails only if the key is gone
				}
			}
		}
	}
}
