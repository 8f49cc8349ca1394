package daemon

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/hmeter/hmeter/internal/base/datadir"
	"github.com/hmeter/hmeter/internal/base/logfile"
	"github.com/hmeter/hmeter/internal/base/paths"
	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/data/control"
	"github.com/hmeter/hmeter/internal/version"
)

// run is the daemon. It calls ready once capture is live and released when `down`
// or a signal has ended it, and returns after the last stream. If it fails before
// ready, it has left nothing set up. The log goes to its file, and to also.
func run(p paths.Paths, opts control.Options, also io.Writer, ready func(control.Status), released func()) error {
	// The first signal is a `down`, and the second a `down --now`.
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)
	syscall.Umask(0o022)
	raiseFileLimit()
	yieldToClients()

	d := &daemon{paths: p, opts: opts, since: time.Now(), log: slog.New(slog.DiscardHandler)}
	d.ctx, d.end = context.WithCancel(context.Background())
	d.live, d.unlive = context.WithCancel(d.ctx)
	_, errData := os.Lstat(p.Data)
	if err := d.start(also); err != nil {
		d.log.Error("cannot start", "error", err)
		d.close()
		if errors.Is(errData, fs.ErrNotExist) && d.lock != nil {
			os.RemoveAll(p.Data)
		}
		return err
	}
	defer d.close()
	ready(d.status(d.ctx))
	debug.FreeOSMemory() // loading the kernel's types took more than running will

	d.background.Go(func() {
		for _, step := range []func(){d.release, d.end} {
			select {
			case <-signals:
				step()
			case <-d.ctx.Done():
			}
		}
	})
	<-d.live.Done()
	released()
	d.drain()
	d.log.Info("stopped")
	return nil
}

func (d *daemon) start(also io.Writer) (err error) {
	if d.config, d.digest, err = loadConfig(d.paths); err != nil {
		return err
	}
	if d.lock, err = takeLock(d.paths); err != nil {
		return err
	}
	if d.owner, err = datadir.Prepare(d.paths); err != nil {
		return err
	}
	// A full disk must not keep capture from starting.
	if file, err := logfile.Open(d.paths.Log()); err == nil {
		d.atExit(func() { file.Close() })
		also = io.MultiWriter(also, file)
	}
	d.log = slog.New(slog.NewTextHandler(also, nil))
	if err := d.open(); err != nil {
		return err
	}
	resolved := d.keepResolving()
	if err := d.divert(); err != nil {
		return err
	}
	if d.socket, err = listen(d.paths); err != nil {
		return err
	}
	d.atExit(d.socket.remove)
	if err := d.installCA(); err != nil {
		return err
	}
	// A resolver that is down must not hold up the start.
	select {
	case <-resolved:
	case <-time.After(time.Until(d.since.Add(900 * time.Millisecond))):
	}
	if err := d.setTargets(); err != nil {
		return err
	}
	d.store.SetCapturing(true)
	_ = d.store.Flush(d.ctx) // for the prompt that follows `up`; a fault shows in the status
	for _, then := range d.onLive {
		then()
	}
	d.background.Go(d.supervise)
	d.serveControl()
	d.log.Info("capture is live", "version", version.String(), "pid", os.Getpid(), "owner", d.owner)
	return nil
}

// loadConfig also returns a digest, by which `up` sees that the file has changed.
func loadConfig(p paths.Paths) (*config.Config, string, error) {
	c, err := config.Load(p.Config)
	if err != nil {
		return nil, "", err
	}
	digest, err := configDigest(p)
	return c, digest, err
}

func configDigest(p paths.Paths) (string, error) {
	text, err := os.ReadFile(p.Config)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:4]), err
}
