package team

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// migrations[i] takes the tables from version i to i+1. Once released, an entry
// never changes.
var migrations = [...]string{`
CREATE SCHEMA IF NOT EXISTS hmeter;
CREATE TABLE hmeter.version (version integer NOT NULL);
INSERT INTO hmeter.version VALUES (0);

CREATE TABLE hmeter.records (
	time timestamptz NOT NULL,
	cost_usd numeric(20, 10), cache_saved_usd numeric(20, 10) NOT NULL,
	input_tokens bigint NOT NULL, cache_read_tokens bigint NOT NULL, cache_write_tokens bigint NOT NULL,
	output_tokens bigint NOT NULL, cache_write_1h_tokens bigint NOT NULL, reasoning_tokens bigint NOT NULL,
	first_byte_ms bigint NOT NULL, duration_ms bigint NOT NULL, status bigint NOT NULL, pid bigint NOT NULL,
	id text COLLATE "C" PRIMARY KEY, machine text NOT NULL, store text NOT NULL,
	project text NOT NULL, model text NOT NULL, provider text NOT NULL, program text NOT NULL,
	user_name text NOT NULL, branch text NOT NULL, session text NOT NULL, key text NOT NULL, run text NOT NULL,
	remote text NOT NULL, exe text NOT NULL, cwd text NOT NULL, host text NOT NULL, method text NOT NULL,
	path text NOT NULL, user_agent text NOT NULL, usage text NOT NULL, billing text NOT NULL, via text NOT NULL,
	error text NOT NULL, request_id text NOT NULL
);
CREATE INDEX ON hmeter.records (time);

-- Packed sums of the records, which reports read in their place.
CREATE TABLE hmeter.segments (
	day bigint, machine text, segment bigint GENERATED ALWAYS AS IDENTITY, data bytea NOT NULL,
	PRIMARY KEY (day, machine, segment)
);
ALTER TABLE hmeter.segments ALTER data SET STORAGE EXTERNAL;

-- How far each local database has been read.
CREATE TABLE hmeter.cursors (
	machine text, store text, seq bigint NOT NULL, last_id text NOT NULL,
	policy text NOT NULL, synced timestamptz NOT NULL,
	PRIMARY KEY (machine, store)
);

-- The project of each repository.
CREATE TABLE hmeter.repositories (remote text PRIMARY KEY, project text NOT NULL UNIQUE);
`}

// Advisory locks have two keys. The first is one of these.
const (
	schemaLock  = 0x686d6530
	machineLock = schemaLock + 1
)

type querier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// schemaVersion returns 0 if there are no tables.
func schemaVersion(ctx context.Context, q querier) (version int, err error) {
	var exists bool
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'hmeter' AND tablename = 'version')`).Scan(&exists)
	if exists {
		err = q.QueryRow(ctx, `SELECT version FROM hmeter.version`).Scan(&version)
	}
	if version > len(migrations) {
		return 0, fmt.Errorf("its tables are of version %d, and this hmeter knows up to %d; upgrade hmeter", version, len(migrations))
	}
	return version, err
}

// Setup creates or upgrades the tables. If they are current, it needs no right
// but to read their version.
func (db *DB) Setup(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, batchTimeout)
	defer cancel()
	if version, err := schemaVersion(ctx, db.pool); err != nil || version == len(migrations) {
		return db.explain(err)
	}
	return db.explain(db.locked(ctx, schemaLock, "", func(tx pgx.Tx) error {
		version, err := schemaVersion(ctx, tx)
		for ; err == nil && version < len(migrations); version++ {
			_, err = tx.Exec(ctx, fmt.Sprintf("%s; UPDATE hmeter.version SET version = %d", migrations[version], version+1))
		}
		return err
	}))
}

// locked runs a transaction that sees all that earlier holders of the lock wrote.
func (db *DB) locked(ctx context.Context, lock int32, name string, do func(pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, db.pool, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		// The timeout frees the lock of a laptop that was shut in mid-batch. A plan
		// made while the tables were empty must not go on scanning them as they fill.
		_, err := tx.Exec(ctx, `SELECT set_config('idle_in_transaction_session_timeout', '60s', true),
			set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true), pg_advisory_xact_lock($1, hashtext($2))`, lock, name)
		if err != nil {
			return err
		}
		return do(tx)
	})
}
