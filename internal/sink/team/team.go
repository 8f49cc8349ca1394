// Package team keeps the records of many machines in one PostgreSQL database,
// and reads them back for reports.
package team

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/hmeter/hmeter/internal/base/files"
	"github.com/hmeter/hmeter/internal/query"
	"github.com/hmeter/hmeter/internal/sink"
)

// A DB is the team's database. It is safe for concurrent use.
type DB struct {
	pool *pgxpool.Pool
	name string
}

var errURL = errors.New("the PostgreSQL URL is wrong")

const connectTimeout = 10 * time.Second

// New returns the database at a URL without connecting to it. A password file,
// if named, is read at each connection. The caller must close the database.
func New(address, passwordFile string) (*DB, error) {
	// No error may quote the URL: in one that is wrong, any part can be the password.
	scheme, rest, _ := strings.Cut(strings.TrimSpace(address), "://")
	scheme = strings.ToLower(scheme)
	if scheme != "postgres" && scheme != "postgresql" {
		return nil, fmt.Errorf("%w: write it as postgres://USER:PASSWORD@HOST:PORT/DATABASE", errURL)
	}
	address = scheme + "://" + rest
	if u, err := url.Parse(address); err != nil || strings.Contains(rest, "#") || strings.Contains(u.EscapedPath(), "@") ||
		u.Path == "" && strings.Contains(u.RawQuery, "@") {
		return nil, fmt.Errorf("%w: check the host and port, and in the password write / ? # %% and space as %%2F %%3F %%23 %%25 and %%20", errURL)
	}
	cfg, err := pgxpool.ParseConfig(address)
	if err != nil {
		if missing, ok := errors.AsType[*os.PathError](err); ok {
			return nil, fmt.Errorf("%w: %w", errURL, missing)
		}
		return nil, fmt.Errorf("%w: check its port, its options such as sslmode, and the PG* variables", errURL)
	}
	conn := cfg.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = connectTimeout
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = "hmeter"
	}
	// Behind a pooler such as PgBouncer each transaction may get another session, so no
	// statement is prepared under a name, and all locks and settings end with their transaction.
	if conn.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		conn.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	// A team has more machines than a server has connections.
	cfg.MaxConnIdleTime, cfg.HealthCheckPeriod = 15*time.Second, 15*time.Second
	if passwordFile != "" {
		cfg.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) (err error) {
			c.Password, err = readPassword(passwordFile)
			return err
		}
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), cfg)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errURL, err)
	}
	name := fmt.Sprintf("postgres://%s@%s/%s", conn.User, net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port))), conn.Database)
	return &DB{pool, name}, nil
}

func readPassword(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("read password_file: %w", err)
	}
	defer f.Close()
	text, err := files.ReadText(f, 16<<10)
	if err != nil {
		return "", fmt.Errorf("read password_file: %w", err)
	}
	return strings.TrimRight(string(text), "\n"), nil
}

// Open is like New, but checks that the database can be read.
func Open(ctx context.Context, address string) (*DB, error) {
	db, err := New(address, "")
	if err != nil {
		return nil, err
	}
	found, err := readSchema(ctx, db.pool)
	if err == nil && found.migrations == 0 {
		err = errors.New("no machine has synced to it; run `hmeter sync` first")
	}
	if err != nil {
		db.Close()
		return nil, db.explain(err)
	}
	return db, nil
}

// String returns the URL without its password and options.
func (db *DB) String() string { return db.name }

// Close ends the connections.
func (db *DB) Close() { db.pool.Close() }

// A failure is an error of the database, in words that are safe to show.
type failure struct {
	text      string
	answered  bool // the error came from the server
	transient bool // another try may work
}

func (f *failure) Error() string { return f.text }

// explain names the cause of an error and the next step, in one line.
func (db *DB) explain(err error) error {
	if err == nil || errors.Is(err, context.Canceled) || errors.Is(err, query.ErrNeedsCalls) || errors.Is(err, sink.ErrSalvaging) {
		return err
	}
	why := strings.Join(strings.Fields(err.Error()), " ")
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	if refused && refusal.Code == "08P01" { // PgBouncer gives every error this code
		if strings.Contains(refusal.Message, "authentication failed") {
			refusal.Code = "28P01"
		} else if strings.HasPrefix(refusal.Message, "no such database") {
			refusal.Code = "3D000"
		}
	}
	switch {
	case refused && refusal.Code == "28P01":
		why = "the password or the user is wrong; check them"
	case refused && refusal.Code == "28000":
		why = refusal.Message + "; check the user, and the server's pg_hba.conf"
	case refused && refusal.Code == "3D000":
		why = refusal.Message + "; check its name in the URL, or create it"
	case refused && refusal.Code == "42501" && strings.Contains(refusal.Message, "row-level"):
		why = "this role may not write this machine's rows; set machine in the config's [share] to the role's name"
	case refused && refusal.Code == "42501":
		why = refusal.Message + "; have the database's owner run `hmeter sync --setup` and the grants in docs/team.md"
	case refused:
		why = refusal.Message + " (SQLSTATE " + refusal.Code + ")"
	case errors.As(err, new(*net.DNSError)):
		why = "the host's name was not found; check the URL and the network"
	case errors.Is(err, syscall.ECONNREFUSED):
		why = "the connection was refused; check the URL's host and port, and that the server runs"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		why = "the server's certificate is not trusted; name its CA with sslrootcert= in the URL"
	case errors.Is(err, context.DeadlineExceeded), pgconn.Timeout(err):
		why = "the server does not answer; check the URL's host and port, and the network"
	}
	f := &failure{text: db.name + ": " + why, answered: refused}
	if refused {
		// These classes are a lost connection, a deadlock, a lack of resources and a shutdown.
		f.transient = slices.Contains([]string{"08", "40", "53", "57"}, refusal.Code[:min(len(refusal.Code), 2)])
	} else {
		f.transient = errors.As(err, new(net.Error)) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) ||
			errors.Is(err, pgconn.ErrConnClosed) || pgconn.SafeToRetry(err)
	}
	return f
}
