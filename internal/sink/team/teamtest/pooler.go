package teamtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// Pooled starts PgBouncer in transaction mode, and returns the URL of a database
// through it. All its clients share two sessions, which they get in turn.
func (s *Server) Pooled(url string) string {
	s.t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program = "/usr/sbin/pgbouncer"
	}
	port := s.freePort()
	name := fmt.Sprint("pooler", port)
	s.must(os.WriteFile(filepath.Join(s.dir, name+".users"), fmt.Appendf(nil, "%q %q\n", "admin", Password), 0o644))
	s.must(os.WriteFile(filepath.Join(s.dir, name+".ini"), fmt.Appendf(nil, "[databases]\n* = host=127.0.0.1 port=%d\n[pgbouncer]\n"+
		"listen_addr = 127.0.0.1\nlisten_port = %d\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = %s.users\n"+
		"pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n", s.port, port, name), 0o644))
	cmd := s.command(program, name+".ini")
	if err := cmd.Start(); err != nil {
		s.t.Fatalf("%v; run scripts/test, or install the package pgbouncer", err)
	}
	s.t.Cleanup(func() {
		s.must(cmd.Process.Kill())
		_ = cmd.Wait() // it reports the signal
	})
	url = strings.Replace(url, fmt.Sprintf(":%d/", s.port), fmt.Sprintf(":%d/", port), 1)
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(20 * time.Millisecond) {
		err := s.Exec(url, "SELECT")
		if err == nil {
			return url
		}
		if time.Now().After(deadline) {
			s.t.Fatalf("PgBouncer does not start: %v", err)
		}
	}
}
