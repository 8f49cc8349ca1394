package dnslearn

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

const (
	deviceBuffer = 128 << 10
	maxDevices   = 256 // the kernel's own limit

	// The kernel's poll is unreliable on BPF devices, so reads block, for so long.
	readTimeout = 250 * time.Millisecond
	rescanEvery = 2 * time.Second
)

// A Sniffer reads one BPF device for each interface that is in use, and follows
// interfaces as they come and go.
type Sniffer struct {
	config  Config
	stop    chan struct{}
	closed  atomic.Bool
	running sync.WaitGroup

	mu      sync.Mutex // guards the rest, and is held to close a device
	devices map[string]device
	ports   []uint16
}

type device struct{ fd, linkHeader int }

// Start starts reading. No port is watched yet.
func Start(c Config) (*Sniffer, error) {
	s := &Sniffer{config: c, stop: make(chan struct{}), devices: map[string]device{}}
	if opened, err := s.scan(); opened == 0 {
		return nil, errors.Join(errors.New("no interface can be watched for DNS answers"), err)
	}
	s.running.Go(func() {
		tick := time.NewTicker(rescanEvery)
		defer tick.Stop()
		for {
			select {
			case <-s.stop:
				return
			case <-tick.C:
				if _, err := s.scan(); err != nil {
					c.Log.Debug("cannot watch an interface for DNS answers", "error", err)
				}
			}
		}
	})
	return s, nil
}

func (s *Sniffer) scan() (opened int, err error) {
	links, err := net.Interfaces()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, link := range links {
		if _, ok := s.devices[link.Name]; ok || link.Name == s.config.Device || !inUse(link) {
			continue
		}
		d, problem := openDevice(link.Name, s.ports)
		if problem != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", link.Name, problem))
			continue
		}
		opened++
		s.devices[link.Name] = d
		s.running.Go(func() { s.run(link, d) })
	}
	return opened, err
}

// inUse leaves out the many interfaces that have only a link-local address.
func inUse(link net.Interface) bool {
	addrs, _ := link.Addrs()
	for _, addr := range addrs {
		if prefix, ok := addr.(*net.IPNet); ok && !prefix.IP.IsLinkLocalUnicast() {
			return link.Flags&net.FlagUp != 0
		}
	}
	return false
}

func (s *Sniffer) run(link net.Interface, d device) {
	r, buf := newReader(s.config), make([]byte, deviceBuffer)
	for !s.closed.Load() {
		n, err := unix.Read(d.fd, buf)
		if errors.Is(err, unix.EINTR) || errors.Is(err, unix.EAGAIN) {
			continue
		}
		if err != nil {
			break // the interface is gone
		}
		for frame := range records(buf[:n]) {
			r.read(frame[min(d.linkHeader, len(frame)):], link.Flags&net.FlagLoopback == 0 || s.config.Device != "")
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.devices, link.Name)
	unix.Close(d.fd)
}

// Watch sets the ports whose SYNs are reported.
func (s *Sniffer) Watch(ports []uint16) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ports = ports
	var errs []error
	for _, d := range s.devices {
		errs = append(errs, d.setFilter(ports))
	}
	return errors.Join(errs...)
}

// Close returns once no function of the Config is running.
func (s *Sniffer) Close() error {
	s.closed.Store(true)
	close(s.stop)
	s.running.Wait()
	return nil
}

func openDevice(name string, ports []uint16) (device, error) {
	var d device
	err := error(unix.EBUSY)
	for n := 0; n < maxDevices && errors.Is(err, unix.EBUSY); n++ {
		d.fd, err = unix.Open("/dev/bpf"+strconv.Itoa(n), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return d, fmt.Errorf("open a BPF device: %w", err)
	}
	if err := d.attach(name, ports); err != nil {
		unix.Close(d.fd)
		return d, err
	}
	return d, nil
}

func (d *device) attach(name string, ports []uint16) error {
	var ifreq [32]byte
	copy(ifreq[:unix.IFNAMSIZ-1], name)
	timeout := unix.NsecToTimeval(readTimeout.Nanoseconds())
	if err := errors.Join(
		unix.IoctlSetPointerInt(d.fd, unix.BIOCSBLEN, deviceBuffer),
		d.ioctl(unix.BIOCSETIF, unsafe.Pointer(&ifreq)),
		unix.IoctlSetPointerInt(d.fd, unix.BIOCIMMEDIATE, 1),
		d.ioctl(unix.BIOCSRTIMEOUT, unsafe.Pointer(&timeout)),
	); err != nil {
		return err
	}
	linkType, err := unix.IoctlGetInt(d.fd, unix.BIOCGDLT)
	if err != nil {
		return err
	}
	var known bool
	d.linkHeader, known = linkHeaderSize(linkType)
	if !known {
		return fmt.Errorf("link type %d: %w", linkType, errors.ErrUnsupported)
	}
	return d.setFilter(ports)
}

func (d *device) setFilter(ports []uint16) error {
	code, err := bpf.Assemble(filter(uint32(d.linkHeader), ports))
	if err != nil {
		return err
	}
	program := unix.BpfProgram{Len: uint32(len(code)), Insns: (*unix.BpfInsn)(unsafe.Pointer(&code[0]))}
	return d.ioctl(unix.BIOCSETFNR, unsafe.Pointer(&program)) // keeps what is buffered
}

func (d *device) ioctl(request uintptr, arg unsafe.Pointer) error {
	//nolint:staticcheck // x/sys has no wrapper for these arguments
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.fd), request, uintptr(arg)); errno != 0 {
		return errno
	}
	return nil
}
