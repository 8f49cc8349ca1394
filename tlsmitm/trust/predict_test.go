package trust

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/hmeter/hmeter/attribution"
	"github.com/hmeter/hmeter/internal/lab"
	"github.com/hmeter/hmeter/internal/lab/labtest"
)

const testHost = "api.anthropic.com"

// The test binary doubles as a Go client.
func TestMain(m *testing.M) {
	if url := os.Getenv("TEST_FETCH"); url != "" {
		if _, err := http.Get(url); err != nil {
			os.Exit(1)
		}
		return
	}
	os.Exit(m.Run())
}

// A trial is a real client, and what should be predicted of it. Its script runs
// as a plain user, with $URL, $CA, $BUNDLE, and $OTHER for a file without the CA.
type trial struct {
	script  string
	runtime string
	trusts  bool
	detail  string
}

// A bench serves certificates of an installed CA, in a lab.
type bench struct {
	t      testing.TB
	store  *Store
	ca     testCA
	config *tls.Config
}

func newBench(t testing.TB, l *labtest.Lab) *bench {
	b := &bench{t: t, store: NewStore("/var/lib/trial/ca", "/var/lib/trial/state"), ca: newCA(t, "hmeter trial")}
	leaf, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		DNSNames: []string{testHost}, NotBefore: b.ca.NotBefore, NotAfter: b.ca.NotAfter,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}, b.ca.Certificate, b.ca.key.Public(), b.ca.key)
	must(t, err)
	b.config = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{leaf}, PrivateKey: b.ca.key}}}
	l.SetAddrs(testHost, netip.MustParseAddr("127.0.0.1"))
	l.Sh("mkdir /run/empty; cp " + os.Args[0] + " /run/goclient")
	return b
}

func (b *bench) install() { must(b.t, b.store.Install(b.t.Context(), certs(b.ca))) }

// start runs a script, and returns a function that takes its first connection.
func (b *bench) start(script string) (*exec.Cmd, func() (*attribution.Process, net.Conn)) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(b.t, err)
	home, err := os.MkdirTemp("", "home")
	must(b.t, err)
	must(b.t, os.Chown(home, 4001, 4001))
	var out bytes.Buffer
	cmd := exec.Command("sh", "-c", script)
	cmd.Dir, cmd.Stdout, cmd.Stderr = home, &out, &out
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: &syscall.Credential{Uid: 4001, Gid: 4001}}
	cmd.Env = []string{
		"PATH=" + clientsDir() + "/bin:/usr/bin:/bin", "HOME=" + home, fmt.Sprintf("URL=https://%s:%d", testHost, listener.Addr().(*net.TCPAddr).Port),
		"CA=" + b.store.ownFile(), "BUNDLE=" + b.store.bundleFile(), "OTHER=" + lab.RootFile,
	}
	must(b.t, cmd.Start())
	return cmd, func() (*attribution.Process, net.Conn) {
		defer listener.Close()
		must(b.t, listener.SetDeadline(time.Now().Add(2*time.Minute)))
		conn, err := listener.AcceptTCP()
		if err != nil {
			stop(cmd)
			b.t.Fatalf("%s: %v\n%s", script, err, &out)
		}
		socket, err := attribution.FindSocket(conn.RemoteAddr().(*net.TCPAddr).AddrPort(), conn.LocalAddr().(*net.TCPAddr).AddrPort())
		must(b.t, err)
		p, err := attribution.Lookup(socket.PID())
		must(b.t, err)
		return p, conn
	}
}

func stop(cmd *exec.Cmd) {
	_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	_ = cmd.Wait()
}

func clientsDir() string {
	if dir := os.Getenv("HMETER_CLIENTS"); dir != "" {
		return dir
	}
	return "/var/cache/hmeter-clients"
}

// accepts shows the client the certificate, and reports whether a request follows.
func (b *bench) accepts(conn net.Conn) bool {
	defer conn.Close()
	must(b.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err := http.ReadRequest(bufio.NewReader(tls.Server(conn, b.config)))
	return err == nil
}

// try checks each prediction, and that no client predicted to trust the CA rejects it.
func try(t *testing.T, trials []trial) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		b := newBench(t, l)
		b.install()
		for _, c := range trials {
			cmd, accept := b.start(c.script)
			p, conn := accept()
			v := b.store.Predict(p, b.ca.Certificate, testHost)
			accepted := b.accepts(conn)
			stop(cmd)
			t.Logf("predicted %-5v accepted %-5v %s", v.Trusts, accepted, c.script)
			if v.Trusts && !accepted || v.Trusts != c.trusts || v.Runtime != c.runtime || !strings.Contains(v.Detail, c.detail) {
				t.Errorf("%s\n\taccepted %v, predicted %+v", c.script, accepted, v)
			}
			if !v.Trusts && (v.Reason == "" || v.Detail == "" || v.Fix == "") {
				t.Errorf("%s: unexplained: %+v", c.script, v)
			}
		}
	})
}

func TestPredictionsAgainstRealClients(t *testing.T) {
	const goClient, python = "TEST_FETCH=$URL /run/goclient", `python3 -c "import urllib.request as u; u.urlopen('$URL')"`
	try(t, []trial{
		{goClient, "Go", true, ""},
		{"SSL_CERT_FILE=$OTHER " + goClient, "Go", true, ""},
		{"SSL_CERT_FILE=$CA SSL_CERT_DIR=/run/empty " + goClient, "Go", true, ""},
		{"SSL_CERT_FILE=$OTHER SSL_CERT_DIR=/run/empty " + goClient, "Go", false, "SSL_CERT_FILE names /run/lab-root.pem"},
		{goClient + " --tls-ca-file=$OTHER", "Go", false, "--tls-ca-file"},
		{goClient + " --ca-token secret", "Go", false, "--ca-token names a file that cannot be read"},

		{"curl $URL", "curl", true, ""},
		{"env -i /usr/bin/curl -sS $URL", "curl", true, ""},
		{"curl --cacert $BUNDLE $URL", "curl", true, ""},
		{"cp $CA mine.pem; CURL_CA_BUNDLE=mine.pem curl $URL", "curl", true, ""},
		{"CURL_CA_BUNDLE=$BUNDLE curl --cacert $OTHER $URL", "curl", false, "--cacert"},
		{"CURL_CA_BUNDLE=$OTHER curl $URL", "curl", false, "CURL_CA_BUNDLE"},
		{"SSL_CERT_FILE=$OTHER SSL_CERT_DIR=/run/empty curl $URL", "curl", false, "SSL_CERT_FILE"},
		{"curl --pinnedpubkey sha256//AAAA $URL", "curl", false, "option"},
		{"echo | curl -sK - $URL", "curl", false, "option"},
		{"echo pinnedpubkey=sha256//AAAA >.curlrc; curl $URL", "curl", false, ".curlrc sets pinnedpubkey"},
		{"echo '# cacert=x' >.curlrc; curl $URL", "curl", true, ""},
		{"cp /usr/bin/curl .; ./curl $URL", "curl", false, "roots of its own"},

		{python, "Python", false, "own roots"},
		{"SSL_CERT_FILE=$BUNDLE " + python, "Python", false, "own roots"},
		{"SSL_CERT_FILE=$BUNDLE REQUESTS_CA_BUNDLE=$BUNDLE " + python, "Python", true, ""},

		{"echo 'GET / HTTP/1.0\n' | openssl s_client -quiet ${URL#https://}", "", false, "does not know"},
		{"cp /run/goclient firefox-esr; TEST_FETCH=$URL ./firefox-esr", "browser", false, "never decrypted"},
		{goClient + " --utility-sub-type=network.mojom.NetworkService", "browser", false, "never decrypted"},
	})
}

func TestAgeAndRootFolder(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		b := newBench(t, l)
		running := func(script string) *attribution.Process {
			cmd, accept := b.start(script)
			p, conn := accept()
			t.Cleanup(func() { conn.Close(); stop(cmd) })
			return p
		}
		expect := func(what string, s *Store, p *attribution.Process, ca testCA, host string, want Reason) {
			t.Helper()
			if v := s.Predict(p, ca.Certificate, host); v.Reason != want || v.Trusts != (want == "") {
				t.Errorf("%s: %+v", what, v)
			}
		}
		const goClient = "TEST_FETCH=$URL /run/goclient"
		old := running(goClient)
		b.install()
		young := running(goClient)
		expect("started before", b.store, old, b.ca, testHost, Older)
		expect("started right after", b.store, young, b.ca, testHost, "")

		// Neither a restart nor a new bundle makes the first CA any newer.
		further, restarted := newCA(t, "further"), NewStore(b.store.certs, "/var/lib/trial/state")
		expect("before the restart is complete", restarted, young, b.ca, testHost, "")
		must(t, restarted.Install(t.Context(), certs(b.ca, further)))
		expect("before, on restart", restarted, old, b.ca, testHost, Older)
		expect("after, on restart", restarted, young, b.ca, testHost, "")
		expect("a further CA", restarted, young, further, testHost, Older)

		aws := running("AWS_CA_BUNDLE=$OTHER " + goClient)
		expect("AWS_CA_BUNDLE elsewhere", restarted, aws, b.ca, testHost, "")
		expect("AWS_CA_BUNDLE at Bedrock", restarted, aws, b.ca, "bedrock-runtime.us-east-1.amazonaws.com", Untrusting)

		l.Sh("mkfifo /run/fifo; install -m 600 " + b.store.ownFile() + " /run/closed; cp " + lab.RootFile + " /run/edited")
		for _, file := range []string{"/run/fifo", "/run/closed"} {
			expect(file, restarted, running("SSL_CERT_DIR=/run/empty SSL_CERT_FILE=/run/closed "+goClient+" --ca "+file), b.ca, testHost, Untrusting)
		}
		edited := running("SSL_CERT_DIR=/run/empty SSL_CERT_FILE=/run/edited " + goClient)
		l.Sh("sleep 1.1; cat " + b.store.ownFile() + " >>/run/edited")
		expect("its file gained the CA later", restarted, edited, b.ca, testHost, Older)

		boxed := running(`unshare -rm sh -c 'mount -t tmpfs none /etc/ssl; ` + goClient + `'`)
		if v := restarted.Predict(boxed, b.ca.Certificate, testHost); v.Trusts || !strings.Contains(v.Fix, "container") {
			t.Errorf("with other mounts: %+v", v)
		}
	})
}

func TestDebiansToolAgrees(t *testing.T) {
	labtest.Run(t, func(t *testing.T, l *labtest.Lab) {
		if findLayout("/").family != "Debian" {
			labtest.Unsupported(t, "this is not Debian")
		}
		// Few roots make the tool quick.
		l.Sh(`find /etc/ssl/certs -maxdepth 1 -type l -delete; echo '# none' >/etc/ca-certificates.conf`)
		const update, state = "update-ca-certificates --hooksdir /run/none >/dev/null 2>&1; ", `cd /etc/ssl/certs; find . -printf '%p %l\n' | sort; sort ca-certificates.crt; cksum java/* || true`
		before := l.Sh(update + state)
		b := newBench(t, l)
		b.install()
		if ours := l.Sh(state); ours == before || ours != l.Sh(update+state) {
			t.Error("update-ca-certificates leaves something else than Install")
		}
		must(t, b.store.Remove(t.Context()))
		if l.Sh(state) != before {
			t.Error("Remove left something behind")
		}
	})
}

func TestContainsAcrossReads(t *testing.T) {
	for _, at := range []int{0, 128<<10 - 3, 256<<10 - 8, 300 << 10} {
		data := append(make([]byte, at), "marker"...)
		if found, err := contains(iotest.HalfReader(bytes.NewReader(data)), []byte("marker")); !found || err != nil {
			t.Errorf("at %d: %v, %v", at, found, err)
		}
		if found, _ := contains(bytes.NewReader(data), []byte("markers")); found {
			t.Errorf("at %d: found what is not there", at)
		}
	}
}

func BenchmarkPredict(b *testing.B) {
	labtest.Bench(b, func(b *testing.B, l *labtest.Lab) {
		bench := newBench(b, l)
		bench.install()
		cmd, accept := bench.start("curl $URL")
		defer stop(cmd)
		p, conn := accept()
		defer conn.Close()
		for _, name := range []string{"known process", "new process"} {
			b.Run(name, func(b *testing.B) {
				for b.Loop() {
					if name == "new process" { // the install times are a part of the cache's key
						installTimes := *bench.store.installTimes.Load()
						bench.store.installTimes.Store(&installTimes)
					}
					if v := bench.store.Predict(p, bench.ca.Certificate, testHost); !v.Trusts {
						b.Fatal(v)
					}
				}
			})
		}
	})
}
