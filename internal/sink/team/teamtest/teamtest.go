// Package teamtest runs a PostgreSQL server of its own for tests.
package teamtest

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// Password is that of the role "admin". It needs escaping in a URL.
const Password = "s3cret/pw"

// A Server listens on loopback, and keeps its files in a scratch folder.
type Server struct {
	t    testing.TB
	bin  string
	dir  string
	port int
	cmd  *exec.Cmd // nil while it is down
	made int
}

// Start returns a running server, which is removed when the test ends. Unless
// durable, it does not wait for the disk, which only a power cut would show.
func Start(t testing.TB, durable bool) *Server {
	t.Helper()
	s := &Server{t: t, bin: binaries(t)}
	var err error
	// The folder of t.TempDir is closed to the server's user.
	s.dir, err = os.MkdirTemp("", "hmeter-pg-")
	s.must(err)
	t.Cleanup(func() {
		s.Kill()
		s.must(os.RemoveAll(s.dir))
	})
	if os.Geteuid() == 0 {
		s.must(os.Chown(s.dir, nobody, nobody))
	}
	s.must(os.WriteFile(filepath.Join(s.dir, "password"), []byte(Password), 0o644))
	if out, err := s.command(filepath.Join(s.bin, "initdb"), "-D", "data", "-U", "admin", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "-N").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, out)
	}
	s.port = s.freePort()
	settings := fmt.Sprintf("listen_addresses = '127.0.0.1'\nport = %d\nunix_socket_directories = ''\nfsync = %t\n"+
		"dynamic_shared_memory_type = mmap\ndeadlock_timeout = 200ms\n", s.port, durable)
	s.must(os.WriteFile(filepath.Join(s.dir, "data", "postgresql.auto.conf"), []byte(settings), 0o600))
	s.Restart()
	return s
}

const nobody = 65534

func (s *Server) freePort() int {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	s.must(l.Close())
	return l.Addr().(*net.TCPAddr).Port
}

func binaries(t testing.TB) string {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is well-formed
	if path, err := exec.LookPath("initdb"); err == nil {
		found = append(found, path)
	}
	if len(found) == 0 {
		t.Fatal("PostgreSQL is not installed; run scripts/test, or install the package postgresql")
	}
	return filepath.Dir(found[len(found)-1])
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = s.dir, []string{"LC_ALL=C"}, attributes()
	if os.Geteuid() == 0 { // PostgreSQL refuses to run as root
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	return cmd
}

// Kill ends the server at once, without a checkpoint or a word to its clients.
func (s *Server) Kill() {
	if s.cmd != nil {
		s.must(s.cmd.Process.Signal(syscall.SIGQUIT))
		_ = s.cmd.Wait() // it reports the signal
		s.cmd = nil
	}
}

// Restart starts the server again, and waits until it has recovered.
func (s *Server) Restart() {
	s.t.Helper()
	log, err := os.Create(filepath.Join(s.dir, "log"))
	s.must(err)
	defer log.Close()
	cmd := s.command(filepath.Join(s.bin, "postgres"), "-D", "data")
	cmd.Stderr = log
	s.must(cmd.Start())
	s.cmd = cmd
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(20 * time.Millisecond) {
		err := s.Exec(s.URL("postgres"), "SELECT")
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			text, _ := os.ReadFile(log.Name()) // only to help
			s.t.Fatalf("PostgreSQL does not start: %v\n%s", err, text)
		}
	}
}

// URL returns the address of a database for the role "admin".
func (s *Server) URL(database string) string {
	return fmt.Sprintf("postgres://admin:%s@127.0.0.1:%d/%s?sslmode=disable", strings.ReplaceAll(Password, "/", "%2F"), s.port, database)
}

// NewDatabase returns the URL of an empty database.
func (s *Server) NewDatabase() string {
	s.t.Helper()
	s.made++
	name := "team" + strconv.Itoa(s.made)
	s.must(s.Exec(s.URL("postgres"), "CREATE DATABASE "+name))
	return s.URL(name)
}

// Exec runs statements over a connection of their own.
func (s *Server) Exec(url, statements string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statements)
	return err
}
