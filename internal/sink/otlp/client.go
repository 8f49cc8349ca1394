package otlp

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/version"
)

// A client is the transport of OpenTelemetry's exporter. It stands in for
// otlptracehttp, which links all of gRPC and so costs every run of hmeter
// megabytes of memory.
type client struct {
	url    *url.URL
	header http.Header
	gzip   bool
	http   *http.Client
}

// setting returns the exporter's variable for traces, or else the general one.
func setting(name string) string {
	return strings.TrimSpace(cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name)))
}

func newClient(cfg config.OTLP) (*client, error) {
	address := strings.TrimSpace(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"))
	whole := address != "" && cfg.Endpoint == ""
	u, err := url.Parse(cmp.Or(cfg.Endpoint, setting("ENDPOINT"), "http://localhost:4318"))
	if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("OTEL_EXPORTER_OTLP_ENDPOINT is not a URL such as http://localhost:4318")
	}
	if !whole && !strings.HasSuffix(u.Path, "/v1/traces") {
		u = u.JoinPath("/v1/traces")
	}
	if protocol := setting("PROTOCOL"); protocol != "" && protocol != "http/protobuf" {
		return nil, fmt.Errorf("OTEL_EXPORTER_OTLP_PROTOCOL is %.20q, and hmeter speaks only http/protobuf; unset it", protocol)
	}
	c := &client{url: u, header: http.Header{"User-Agent": {"hmeter/" + version.String()}}, gzip: setting("COMPRESSION") == "gzip"}
	for pair := range strings.SplitSeq(setting("HEADERS"), ",") {
		if strings.TrimSpace(pair) == "" {
			continue
		}
		name, value, ok := strings.Cut(pair, "=")
		if value, err = url.PathUnescape(value); !ok || err != nil {
			return nil, errors.New("OTEL_EXPORTER_OTLP_HEADERS is not a list such as name=value,other=a%20b")
		}
		c.header.Set(strings.TrimSpace(name), strings.TrimSpace(value))
	}
	for name, value := range cfg.Headers {
		c.header.Set(name, value)
	}
	c.header.Set("Content-Type", "application/x-protobuf")
	if c.gzip {
		c.header.Set("Content-Encoding", "gzip")
	}
	ms, err := strconv.ParseUint(cmp.Or(setting("TIMEOUT"), "10000"), 10, 31)
	if err != nil {
		return nil, errors.New("OTEL_EXPORTER_OTLP_TIMEOUT is not a number of milliseconds")
	}
	secure, err := tlsConfig()
	c.http = &http.Client{
		Timeout:   time.Duration(ms) * time.Millisecond,
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: secure, IdleConnTimeout: time.Minute},
		// A redirect would take the headers' secrets elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return c, err
}

func tlsConfig() (*tls.Config, error) {
	cfg := &tls.Config{}
	if file := setting("CERTIFICATE"); file != "" {
		pem, err := os.ReadFile(file)
		if err != nil {
			return nil, fmt.Errorf("OTEL_EXPORTER_OTLP_CERTIFICATE: %w", err)
		}
		if cfg.RootCAs = x509.NewCertPool(); !cfg.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("OTEL_EXPORTER_OTLP_CERTIFICATE: %s has no certificate in PEM", file)
		}
	}
	if file := setting("CLIENT_CERTIFICATE"); file != "" {
		pair, err := tls.LoadX509KeyPair(file, setting("CLIENT_KEY"))
		if err != nil {
			return nil, fmt.Errorf("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and _CLIENT_KEY: %w", err)
		}
		cfg.Certificates = []tls.Certificate{pair}
	}
	return cfg, nil
}

func (c *client) Start(context.Context) error { return nil }

func (c *client) Stop(context.Context) error {
	c.http.CloseIdleConnections()
	return nil
}

var errTooLarge = errors.New("the receiver finds the request too large; raise its limit")

// A rejection says that the receiver took a request but dropped some of its
// spans, which OTLP forbids sending again.
type rejection struct{ spans uint64 }

func (r rejection) Error() string {
	return fmt.Sprintf("the receiver rejected %d spans; see its log", r.spans)
}

func (c *client) UploadTraces(ctx context.Context, spans []*tracepb.ResourceSpans) error {
	// TracesData is defined to have the encoding of ExportTraceServiceRequest.
	body, err := proto.Marshal(&tracepb.TracesData{ResourceSpans: spans})
	if err == nil && c.gzip {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, err = w.Write(body)
		err, body = errors.Join(err, w.Close()), packed.Bytes()
	}
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url.String(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header = c.header.Clone()
	resp, err := c.http.Do(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err // without the URL, which may hold a token
	}
	if err != nil {
		return fmt.Errorf("%w; check the endpoint, and that the receiver runs", err)
	}
	defer resp.Body.Close()
	answer, _ := io.ReadAll(io.LimitReader(resp.Body, 64<<10)) // the status says enough
	switch code := resp.StatusCode; {
	case code == http.StatusRequestEntityTooLarge:
		return errTooLarge
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return fmt.Errorf("the receiver answered %d %s; check the headers", code, http.StatusText(code))
	case code/100 != 2:
		return fmt.Errorf("the receiver answered %d %s; check the endpoint and its log", code, http.StatusText(code))
	}
	partial, _ := protowire.ConsumeBytes(firstField(answer, protowire.BytesType))
	if rejected, _ := protowire.ConsumeVarint(firstField(partial, protowire.VarintType)); rejected > 0 {
		return rejection{rejected}
	}
	return nil
}

// firstField returns the value of a message's field number 1, which in a
// response is partial_success and in that is rejected_spans.
func firstField(message []byte, kind protowire.Type) []byte {
	for len(message) > 0 {
		number, k, size := protowire.ConsumeField(message)
		if size < 0 {
			break
		}
		if number == 1 && k == kind {
			return message[protowire.SizeTag(1):size]
		}
		message = message[size:]
	}
	return nil
}
