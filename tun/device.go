package tun

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	wgtun "golang.zx2c4.com/wireguard/tun"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/capture"
	"github.com/hmeter/hmeter/internal/capture/packet"
)

const (
	// headroom is what the library may use in front of a packet.
	headroom  = 16
	maxPacket = 65535
)

// A device rewrites the packets of a TUN device, and puts them back.
type device struct {
	tun  wgtun.Device
	name string
	id   instance
	nat  *nat

	// passthrough, if not nil, gets the packets that are not for a target.
	passthrough *passthrough

	stop    chan struct{}
	running sync.WaitGroup

	mu  sync.Mutex // guards err
	err error      // why packets are no longer read
}

func newDevice(name string, mtu int, id instance) (*device, error) {
	tun, err := wgtun.CreateTUN(name, mtu)
	if err != nil {
		return nil, err
	}
	d := &device{tun: tun, id: id, nat: newNAT(id), stop: make(chan struct{})}
	go func() { // it ends when the library closes the channel, some time after Close
		for range tun.Events() { // the library's goroutines block until these are taken
		}
	}()
	if d.name, err = tun.Name(); err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}

func (d *device) listen() (*capture.Loopback, error) {
	local4, _ := d.id.ends(true)
	local6, _ := d.id.ends(false)
	return capture.ListenOn(local4, local6)
}

func (d *device) start(listener *capture.Loopback) {
	d.running.Go(func() {
		err := d.pump(listener)
		d.mu.Lock()
		defer d.mu.Unlock()
		d.err = err
	})
	d.running.Go(func() {
		tick := time.NewTicker(sweepEvery)
		defer tick.Stop()
		for {
			select {
			case <-d.stop:
				return
			case <-tick.C:
				d.nat.sweep(func(src, dst netip.AddrPort) bool {
					_, err := attribution.FindSocket(src, dst)
					return !errors.Is(err, attribution.ErrNoSocket)
				})
			}
		}
	})
}

func (d *device) pump(listener *capture.Loopback) error {
	buf, p := make([]byte, headroom+maxPacket), packet.New()
	bufs, sizes := [][]byte{buf}, []int{0}
	listenerFor := func(dst netip.AddrPort) (port uint16, passed bool) {
		l := listener
		passed = d.passthrough != nil && !d.passthrough.isTarget(dst)
		if passed {
			l = d.passthrough.listener
		}
		if dst.Addr().Is4() {
			return l.Port4, passed
		}
		return l.Port6, passed
	}
	for {
		bufs[0] = buf
		n, err := d.tun.Read(bufs, sizes, headroom)
		if errors.Is(err, wgtun.ErrTooManySegments) {
			continue
		}
		if err != nil {
			return err
		}
		if n == 0 || !p.Decode(buf[headroom:headroom+sizes[0]]) || !d.id.owns(p.Src.Addr()) {
			continue
		}
		if p.Protocol != packet.TCP {
			if d.passthrough != nil {
				d.passthrough.forward(p)
			}
			continue
		}
		if src, dst, ok := d.nat.translate(p.Src, p.Dst, p.Flags, listenerFor); ok {
			p.Readdress(src, dst)
			bufs[0] = buf[:headroom+sizes[0]]
			_, _ = d.tun.Write(bufs, headroom) // TCP sends a lost packet again
		}
	}
}

func (d *device) failure() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.err
}

func (d *device) close() error {
	close(d.stop)
	err := d.tun.Close()
	d.running.Wait()
	if d.passthrough != nil {
		err = errors.Join(err, d.passthrough.close())
	}
	return err
}
