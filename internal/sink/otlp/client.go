package otlp

import (
	"cmp"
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

	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/hmeter/hmeter/internal/data/config"
	"github.com/hmeter/hmeter/internal/version"
)

// A client is OpenTelemetry's OTLP/HTTP client, with retries left to the sender.
type client struct {
	otlptrace.Client
	url       *url.URL
	transport *http.Transport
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
	header, err := headers(cfg)
	if err != nil {
		return nil, err
	}
	ms, err := strconv.ParseUint(cmp.Or(setting("TIMEOUT"), "10000"), 10, 31)
	if err != nil {
		return nil, errors.New("OTEL_EXPORTER_OTLP_TIMEOUT is not a number of milliseconds")
	}
	secure, err := tlsConfig()
	if err != nil {
		return nil, err
	}
	c := &client{url: u, transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: secure, IdleConnTimeout: time.Minute}}
	c.Client = otlptracehttp.NewClient(
		otlptracehttp.WithEndpointURL(u.String()), otlptracehttp.WithHeaders(header),
		otlptracehttp.WithRetry(otlptracehttp.RetryConfig{Enabled: false}),
		otlptracehttp.WithHTTPClient(&http.Client{Transport: c, Timeout: time.Duration(ms) * time.Millisecond}),
	)
	return c, nil
}

// headers returns those of the environment, overridden by those of the config.
func headers(cfg config.OTLP) (map[string]string, error) {
	header := map[string]string{"User-Agent": "hmeter/" + version.String()}
	for pair := range strings.SplitSeq(setting("HEADERS"), ",") {
		if strings.TrimSpace(pair) == "" {
			continue
		}
		name, value, ok := strings.Cut(pair, "=")
		value, err := url.PathUnescape(value)
		if !ok || err != nil {
			return nil, errors.New("OTEL_EXPORTER_OTLP_HEADERS is not a list such as name=value,other=a%20b")
		}
		header[http.CanonicalHeaderKey(strings.TrimSpace(name))] = strings.TrimSpace(value)
	}
	for name, value := range cfg.Headers {
		header[http.CanonicalHeaderKey(name)] = value
	}
	return header, nil
}

func tlsConfig() (*tls.Config, error) {
	cfg := &tls.Config{}
	if file := setting("CERTIFICATE"); file != "" {
		pem, err := os.ReadFile(file)
		if err != nil {
			return nil, fmt.Errorf("OTEL_EXPORTER_OTLP_CERTIFICATE: %w", err)
		}
		cfg.RootCAs = x509.NewCertPool()
		if !cfg.RootCAs.AppendCertsFromPEM(pem) {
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

// A statusError is a response other than 2xx.
type statusError struct{ *http.Response }

func (e statusError) Error() string {
	advice := "check the endpoint and its log"
	switch e.StatusCode {
	case http.StatusRequestEntityTooLarge:
		return "the receiver finds the request too large; raise its limit"
	case http.StatusUnauthorized, http.StatusForbidden:
		advice = "check the headers"
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		advice = "hmeter will try again"
	case http.StatusBadRequest:
		advice = "see its log"
	}
	return fmt.Sprintf("the receiver answered %d %s; %s", e.StatusCode, http.StatusText(e.StatusCode), advice)
}

// A rejection says that the receiver took a request but dropped some of its
// spans, which OTLP forbids sending again.
type rejection struct{ spans int64 }

func (r rejection) Error() string {
	return fmt.Sprintf("the receiver rejected %d spans; see its log", r.spans)
}

// RoundTrip adds the URL's query and password, which the library drops. It returns
// a statusError or a rejection itself, since the library's errors have no exported
// type and quote the response. So no redirect takes the headers' secrets elsewhere.
func (c *client) RoundTrip(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.URL.RawQuery = c.url.RawQuery
	if user := c.url.User; user != nil && req.Header.Get("Authorization") == "" {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	resp, err := c.transport.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 64<<10)) // the status says enough
	resp.Body.Close()
	resp.Body = http.NoBody
	if resp.StatusCode/100 != 2 {
		return nil, statusError{resp}
	}
	var answer collectorpb.ExportTraceServiceResponse
	_ = proto.Unmarshal(body, &answer) // any other body means success
	if rejected := answer.GetPartialSuccess().GetRejectedSpans(); rejected > 0 {
		return nil, rejection{rejected}
	}
	return resp, nil
}

// cause returns why an export failed, without the URL, which may hold a token.
func cause(err error) error {
	failed, ok := errors.AsType[*url.Error](err)
	switch {
	case !ok:
		return err
	case errors.As(err, new(statusError)), errors.As(err, new(rejection)):
		return failed.Err
	}
	return fmt.Errorf("%w; check the endpoint, and that the receiver runs", failed.Err)
}
